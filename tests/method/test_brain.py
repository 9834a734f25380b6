"""Finding the brain: under an opened skull, beside arms and a trunk, and nowhere else."""

import numpy as np
import pytest
from scipy import ndimage

import whe_dask as whe
from tests.support.definition import head_shares
from tests.support.scans import head, torso
from whe_dask.method import definition as plain_version
from whe_dask.method.colour import luma
from whe_dask.method.head import find_in
from whe_dask.quality.false_signs import false_gas
from whe_dask.quality.regions import Regions


def mapped(image, spacing, preset="ct", **settings):
    result = whe.tone_map(image, preset=preset, spacing=tuple(spacing), hu_offset=0, **settings).astype(float)
    return luma(result) if result.ndim > image.ndim else result


def arc(brain, middle, degrees):
    y, x = np.ix_(
        *(np.arange(n) - np.average(np.arange(n), weights=brain.sum(1 - a)) for a, n in enumerate(brain.shape))
    )
    return abs((np.degrees(np.arctan2(y, x)) - middle + 180) % 360 - 180) <= degrees / 2


def as_closed(image, spacing, brain, preset="ct"):
    """The outer 20 mm of the brain, and the picture."""
    return brain & (ndimage.distance_transform_edt(brain, spacing) < 20), mapped(image, spacing, preset)


def change_under_opening(image, spacing, brain, middle, degrees, flap_mm=0, preset="ct", closed=None):
    """In the outer 20 mm of the brain, if an arc of the skull is gone, or has moved outwards as a flap."""
    sector = arc(brain, middle, degrees)
    bone = sector & (image > 100)
    opened = np.where(bone, 30, image)
    if flap_mm:
        shift = [round(flap_mm * way(np.radians(middle)) / spacing[0]) for way in (np.sin, np.cos)]
        opened = np.where(np.roll(bone, shift, (0, 1)), np.roll(image, shift, (0, 1)), opened)
    outer, before = closed or as_closed(image, spacing, brain, preset)
    return abs((mapped(opened, spacing, preset) - before)[outer & sector & (opened == image)].mean())


def bleed_kept(image, spacing, brain, preset="ct"):
    """The share of the brain window's contrast, for 68 HU in the deepest place of the brain."""
    depth = ndimage.distance_transform_edt(brain, spacing)
    distance = ndimage.distance_transform_edt(np.arange(depth.size).reshape(depth.shape) != depth.argmax(), spacing)
    blood, around = distance < 6, brain & (distance > 7) & (distance < 12)
    image = image + blood * (68 - image[blood].mean())
    ours, window = mapped(image, spacing, preset), image.clip(0, 80) * 255 / 80
    return (ours[blood].mean() - ours[around].mean()) / (window[blood].mean() - window[around].mean())


def side_by_side(parts, axis):
    """Centred on air."""
    size = max(part.shape[1 - axis] for part in parts)
    gaps = [size - part.shape[1 - axis] for part in parts]
    pads = [[(gap // 2, gap - gap // 2) if each != axis else (0, 0) for each in (0, 1)] for gap in gaps]
    padded = [np.pad(part, pad, constant_values=part.min()) for part, pad in zip(parts, pads, strict=True)]
    return np.concatenate(padded, axis)


HEAD, STEPS = head()[0], (1.5, 1.5)
BRAIN = ndimage.binary_fill_holes(HEAD > 500) & (HEAD < 500)


@pytest.mark.parametrize("preset", ["ct", "ct-colour"])
@pytest.mark.parametrize(("middle", "degrees"), [(180, 130), (135, 150), (225, 60), (90, 90)])
def test_an_opened_skull_draws_no_blood(middle, degrees, preset):
    assert change_under_opening(HEAD, STEPS, BRAIN, middle, degrees, preset=preset) < 3


def test_a_trunk_does_not_dilute_the_brain_and_keeps_its_own_picture():
    trunk = np.tile(torso((1, 200, 240))[0], (4, 1))
    trunk[200:700, 100:106] = trunk[200:700, 118:124] = trunk[200:206, 100:124] = 900
    trunk[206:700, 106:118] = 30  # A spinal canal, which has three walls.
    image, brain = side_by_side([HEAD, trunk], 0), side_by_side([BRAIN, trunk > 9999], 0)
    assert bleed_kept(image, STEPS, brain & (image < 50)) > 0.7
    change = abs(mapped(image, STEPS) - mapped(image, STEPS, region="body"))
    assert change[170:][image[170:] > -500].max() <= 1


def test_the_rule_equals_brute_force_for_an_opened_skull_with_a_canal_out_of_reach():
    image = side_by_side([head((1, 44, 40))[0], np.full((34, 20), 40)], 0)
    image[:44, :16][image[:44, :16] > 200] = 30
    image[68:77, 16:23], image[70:75, 18:21] = 900, 30
    expected = head_shares(image, (4, 4), stated=False)
    assert expected[0, 26, 9] > 0.8 and expected[0, 72, 19] == 0
    assert np.abs(plain_version.head_shares(image, (4, 4), stated=False) - expected).max() < 1e-6


def skull_base():
    """With muscle and fat under a zygomatic arch, and a tongue in its jaw. Returns it with those two regions."""
    image = np.pad(HEAD, ((50, 0), (0, 20)), constant_values=-1000)
    fossa, tongue = np.s_[104:128, 102:116], np.s_[12:44, 38:72]
    image[98:140, 98:120], image[fossa], image[128:145, 102:116] = 900, 45, -95
    image[104:128:8, 102:116] = image[105:128:8, 102:110] = -60
    image[6:44, 32:78], image[tongue], image[44:50, 32:78] = 900, 45, -1000
    image[44:60, 20:32] = -95
    return image, fossa, tongue


@pytest.mark.parametrize("region", ["auto", "head"])
def test_fat_beside_the_skull_is_no_gas(region):
    image, *_ = skull_base()
    assert false_gas(Regions(image, STEPS), mapped(image, STEPS, region=region) / 255) == 0


def test_muscle_that_bone_surrounds_and_the_tongue_are_no_brain():
    image, fossa, tongue = skull_base()
    shares = plain_version.head_shares(image, STEPS, stated=False).sum(axis=0)
    assert shares[fossa].mean() < 0.15 and shares[tongue].max() < 0.01 and shares[122, 55] == pytest.approx(1)
    small = image[::2, ::2]
    assert np.abs(plain_version.head_shares(small, (3, 3), False) - head_shares(small, (3, 3), False)).max() < 1e-6


@pytest.fixture(scope="module")
def real_head(data):
    scan = whe.open_volume(data / "dicom/head-tilted-uneven")
    return scan.data.compute().clip(-1024), scan.spacing


def at_1_mm(image, spacing):
    return ndimage.zoom(image.clip(-1024).astype(np.float32), spacing, order=1)


@pytest.mark.parametrize("z", [9, 16, 31, "paper"])
def test_real_skulls_can_be_opened_on_any_side(data, real_head, z):
    if z == "paper":
        image, spacing = whe.open_volume(data / "paper/head.png").data[0].compute() - 1024.0, (0.45, 0.45)
    else:
        image, spacing = real_head[0][z], real_head[1][1:]
    brain = Regions(image, spacing).brain
    closed = as_closed(image, spacing, brain)
    for middle in range(0, 360, 45):
        for degrees, flap_mm in ((30, 0), (90, 0), (150, 0), (100, 6 if middle % 90 else -5)):
            if (brain & arc(brain, middle, degrees)).any():
                change = change_under_opening(image, spacing, brain, middle, degrees, flap_mm, closed=closed)
                assert change <= 5, (middle, degrees)


@pytest.mark.parametrize("degrees", [0, 25])
@pytest.mark.parametrize(("z", "place"), [(5, (335, 290)), (6, (350, 290)), (7, (350, 290)), (32, (290, 250))])
def test_real_bleeds_show_between_two_limbs_and_off_centre(data, real_head, z, place, degrees):
    thigh = whe.open_volume(data / "lesions/sarcoma.nii.gz")
    limb = at_1_mm(thigh.data[len(thigh.data) // 2].compute(), thigh.spacing[1:])
    image, spacing = real_head[0][z], real_head[1][1:]
    pieces, _ = ndimage.label(ndimage.binary_opening((image > 0) & (image < 70), iterations=4))
    assert pieces[place]
    own = [
        ndimage.rotate(at_1_mm(each, spacing), degrees, order=1, cval=each.min())
        for each in (image, pieces == pieces[place])
    ]
    image = side_by_side([limb, limb, own[0], limb], 1)
    brain = side_by_side([0 * limb, 0 * limb, own[1], 0 * limb], 1) > 0.5
    assert bleed_kept(image, (1, 1), brain) >= 0.7


@pytest.mark.parametrize("preset", ["ct", "ct-colour"])
@pytest.mark.parametrize(("axis", "at"), [(1, 250), (1, 390), (2, 140), (2, 250)])
def test_real_bleeds_show_from_head_to_pelvis(data, real_head, axis, at, preset):
    parts = []
    for name in ("nifti/chest.nii.gz", "dicom/abdomen"):
        scan = whe.open_volume(data / name)
        parts.append(
            at_1_mm(np.take(scan.data, 256 + 64 * (axis == 1), axis).compute(), np.delete(scan.spacing, axis))[::-1]
        )
    top = at_1_mm(real_head[0].take(at, axis), np.delete(real_head[1], axis))[::-1]
    image = side_by_side([top, *parts], 0)
    brain = side_by_side([(top > 0) & (top < 70), *(part > 9999 for part in parts)], 0)
    assert bleed_kept(image, (1, 1), brain, preset) >= 0.7
    change = abs(mapped(image, (1, 1), preset) - mapped(image, (1, 1), preset, region="body"))
    trunk = Regions(image, (1, 1)).between(image, -1024, 3071)
    trunk[: len(top) + 100] = False
    assert change[trunk].max() <= 1.5


@pytest.mark.parametrize(
    "name", ["nifti/chest.nii.gz", "dicom/abdomen", "nifti/sarcoma-float32.nii.gz", "lesions/sarcoma.nii.gz"]
)
def test_no_real_trunk_or_thigh_has_a_brain_in_any_plane(data, name):
    scan = whe.open_volume(data / name)
    values = scan.data.compute()
    for axis in range(3):
        spacing = tuple(np.delete(scan.spacing, axis))
        assert not [at for at, plane in enumerate(np.moveaxis(values, axis, 0)) if find_in(plane, spacing, 0)]
