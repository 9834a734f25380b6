"""A seeded corpus from the real scans. No case may get a wrong verdict in silence, and no whole CT a doubt."""

from collections import Counter

import numpy as np
import pytest
from scipy import ndimage

import whe_dask as whe
from tests.support.scans import padded, save_nifti, torso, voxels
from whe_dask.formats.naming import claim_of_name
from whe_dask.method.resolving import Inspection
from whe_dask.method.values import Kind

SCANS = (
    *("nifti/chest.nii.gz", "dicom/abdomen", "dicom/head-tilted-uneven", "nifti/sarcoma-float32.nii.gz"),
    *("lesions/solid-nodule.nii.gz", "lesions/ground-glass.nii.gz", "lesions/sarcoma.nii.gz"),
)
OFFSETS = (0, 1024, 1000, 2048, 8192, 32768, -1024)
pytestmark = pytest.mark.xdist_group("verdicts")


@pytest.fixture(scope="module")
def scans(data):
    found = {name: voxels(data / name) for name in SCANS}
    found = {name: values[:: max(1, len(values) // 9)].astype(np.float32) for name, values in found.items()}
    return found | {name: voxels(data / f"paper/{name}.png").astype(np.float32) - 1024 for name in ("chest", "head")}


def verdict(values, claim=None):
    return Inspection.of_array(values, claim=claim).verdict


def crop(rng, values, size):
    y, x = (rng.integers(n - size + 1) for n in values.shape[1:])
    return values[:, y : y + size, x : x + size]


def spoilt(rng, values):
    """Some of what happens to CT on its way into a dataset."""
    if rng.random() < 0.4:
        values = crop(rng, values, rng.choice([48, 96, 140]))
    if rng.random() < 0.3:
        values = values[rng.integers(len(values))][None]
    values = values[:, ::2, ::2] if values.shape[1] > 200 else values
    if rng.random() < 0.4:
        values = values + rng.normal(0, rng.choice([10, 50, 150]), values.shape)
    if rng.random() < 0.2:
        values = ndimage.zoom(values[:2], (1, 0.6, 0.6), order=3)
    if rng.random() < 0.5:
        values = values.clip(
            *[(-1024, 3071), (-1000, 400), (-160, 240), (0, 80), (0, None)][rng.choice(5, p=(0.6, 0.1, 0.1, 0.1, 0.1))]
        )
    return padded(values, rng.choice([-1024, -2000, -2048, -3024])) if rng.random() < 0.3 else values


@pytest.mark.parametrize("claim", [None, "hu"])
def test_whole_ct_is_certain_with_any_usual_offset(scans, claim):
    for name, values in scans.items():
        for noise in (0, 20):
            noisy = values + np.random.default_rng(0).normal(0, noise, values.shape) * (values > -1500)
            assert str(verdict(noisy, claim)) == "HU", name
        for offset in OFFSETS if name != "nifti/sarcoma-float32.nii.gz" else ():  # That is cropped to the skin.
            found = verdict(values + offset, claim)
            assert found.is_ct and abs(found.offset - offset) <= 24, (name, offset, found)


def test_each_slice_that_shows_the_patient_is_certain_too(scans):
    for name, values in scans.items():
        assert {str(verdict(plane[None])) for plane in values[:9]} == {"HU"}, name


@pytest.mark.parametrize("seed", range(4))
def test_no_wrong_verdict_is_silent(scans, seed):
    """A verdict is silent if it is a certain 0. Doubt, an offset and a refusal are all said."""
    rng, kinds = np.random.default_rng(seed), Counter()
    for case in range(250):
        name, offset = rng.choice(list(scans)), rng.choice(OFFSETS)
        values, claim = spoilt(rng, scans[name]) + offset, rng.choice([None, "hu"])
        found = verdict(values.clip(0) if offset > 0 and rng.random() < 0.5 else values, claim)
        assert not (found.is_ct and found.offset == 0 and offset), (case, name, offset, claim)
        if found.is_ct:
            kinds[abs(found.offset - offset) <= 48] += 1
    assert kinds[True] > 100 and kinds[False] < kinds[True] / 25


def test_crops_of_an_offset_chest_keep_their_offset_or_are_doubted(scans):
    rng = np.random.default_rng(0)
    found = [verdict(crop(rng, scans[SCANS[0]], 96).clip(-1024) + 1024) for _ in range(300)]
    missed = [each for each in found if abs(each.offset - 1024) > 24]
    assert not any(each.is_ct for each in missed)
    assert len(missed) < 60


def not_ct(rng, hu):
    hu = hu[:5, ::2, ::2] if hu.shape[1] > 200 else hu[:5]
    tissue = ndimage.gaussian_filter((hu > -500) * 1.0, (0, 1, 1))
    signal = np.interp(hu, (-500, -120, -30, 60, 300), (0, 1, 0.9, 0.45, 0.1))
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in hu.shape[1:]), indexing="ij")
    eight_bits = np.rint(np.interp(hu, (-160, 240), (0, 255)))
    for top in (250, 900, 2500):
        yield (
            f"MR to {top}",
            np.hypot(top * signal + rng.normal(0, top / 60, hu.shape), rng.normal(0, top / 60, hu.shape)),
        )
    yield "dose", 70 * np.exp(-4 * (x * x + y * y)) * tissue
    yield "PET", 3 * tissue + rng.gamma(1, 0.3, hu.shape) * tissue
    yield "iodine", (hu.clip(0, 300) / 3 + rng.normal(0, 3, hu.shape)) * tissue
    yield "resampled 8 bits", ndimage.zoom(eight_bits, (1, 1.3, 1.3), order=3)
    yield "z-scores", (hu - hu.mean()) / hu.std()
    yield "shares", (hu.clip(-1024, 3071) + 1024) / 4095


def test_what_is_not_ct_is_never_certain_and_mostly_refused(scans):
    rng = np.random.default_rng(0)
    found = {(name, kind): verdict(values) for name, hu in scans.items() for kind, values in not_ct(rng, hu)}
    assert not [case for case, each in found.items() if each.is_ct and not each.offset]
    doubted = [case for case, each in found.items() if each.kind is not Kind.NOT_HU]
    assert len(doubted) < len(found) / 3, doubted


def t1(rng, fat=1000):
    """MR of a limb, cropped: air, a rim of fat, and muscle at 0.28 of that, which passes for lung."""
    y, x = np.meshgrid(*[np.linspace(-1, 1, 60)] * 2, indexing="ij")
    signal = ndimage.gaussian_filter(np.select([np.hypot(x, y) < 0.6, np.hypot(x, y) < 1], [0.28, 1], 0), 1)
    return np.abs(fat * (signal + rng.normal(0, 0.02, (5, 60, 60)))).round()


@pytest.mark.parametrize("fat", [950, 1000, 1050, 1100, 3600])
def test_mr_is_never_certain_and_its_name_refuses_it(fat):
    values = t1(np.random.default_rng(0), fat)
    assert not verdict(values).is_ct
    assert verdict(values, "named other").kind is Kind.NOT_HU


def test_a_name_does_not_refuse_real_ct(scans):
    chest = scans[SCANS[0]].clip(-1024)
    assert verdict(chest + 1024, "named other").is_ct
    assert verdict(chest[:, 230:280, 230:280].clip(-160, 240), "named other").may_be_ct


@pytest.mark.parametrize(
    ("claim", "names"),
    [
        ("named other", "a/MR_T1_image.nii PET.nii.gz p1/T2w/image.nrrd aPetScan.mha sub-1_FLAIR.nii ct/mri01.nii"),
        ("named ct", "MR/CT_image.nii sub-1_ct.nii.gz headCTA.mha"),
        (None, "MRN123.nii peter.nii T10.nii PET_CT/a.nii ct/a.nii mr_to_ct.nii mr/a/b/c.nii object1.nii"),
    ],
)
def test_words_in_names(claim, names):
    assert {name: claim_of_name(name) for name in names.split()} == dict.fromkeys(names.split(), claim)


@pytest.mark.parametrize("offset", ["auto", 0])
def test_pet_as_a_frame_beside_ct_is_refused(tmp_path, offset):
    pet = np.random.default_rng(0).gamma(1, 1, torso().shape) * (torso() > -500)
    source = save_nifti(tmp_path / "a.nii", np.stack([torso(), pet]).astype(np.float32))
    with pytest.raises(whe.WheError, match="its frame 1, counting from 0, is not HU"):
        whe.process(source, tmp_path / "b.nii", preset="ct", hu_offset=offset)


@pytest.mark.parametrize(
    ("offset", "said"), [(1024, "HU + 1000"), (1000, "HU + 1024"), (2048, "HU + 2000"), (8192, None)]
)
def test_offsets_that_look_alike_are_both_named(caplog, offset, said):
    whe.tone_map(torso() + offset, spacing=1, preset="ct2")
    assert f"look like HU + {offset}" in caplog.text
    assert (f"cannot be told from {said}," in caplog.text) if said else "cannot be told" not in caplog.text
