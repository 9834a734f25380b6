"""The preset ct: its definition, its promises, and what it keeps of real scans."""

import dataclasses
import logging

import dask.array as da
import numpy as np
import pytest

import whe_dask as whe
from tests.support.definition import definition
from tests.support.scans import LPS, head, rms, save_nifti, torso, voxels
from whe_dask.config import load_settings
from whe_dask.method import definition as plain_version
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.fast.buffers import Buffers
from whe_dask.method.resolving import Resolved
from whe_dask.quality import halo
from whe_dask.quality.lesions import KINDS

SPACING, AFFINE = (2.5, 1.5, 1.5), LPS @ np.diag([2, 2, 1, 1])
MIXED = np.concatenate([torso((9, 120, 110)), head((11, 120, 110))])
BLOOD, BRAIN, FAT, AIR = np.s_[74:80, 68:74], np.s_[70:80, 35:45], np.s_[8:16, 60:70], np.s_[:6, :6]


def mapped(image, **settings):
    return whe.tone_map(image, **{"preset": "ct", "spacing": SPACING[-image.ndim :], **settings})


@pytest.mark.parametrize(
    "options", [{}, {"region": "head"}, {"region": "body"}, {"strength": 1.6}, {"mask": 0.98}], ids=str
)
@pytest.mark.parametrize(("shape", "spacing"), [((1, 34, 31), (1.3, 1.7)), ((3, 15, 14), (5, 4, 4))])
def test_equals_brute_force_and_the_plain_version(shape, spacing, options):
    image, preset = head(shape).squeeze(), load_settings("ct")
    mask = np.random.default_rng(1).random(image.shape) < options.get("mask", 1)
    options = {name: value for name, value in options.items() if name != "mask"}
    chosen = preset.updated({"mode": "slice" if image.ndim == 2 else "volume", **options})
    names = ("levels", "value_range", "clip_limit", "curve", "slope_limit", "level_weights", "strength", "region")
    own = {name: getattr(chosen, name) for name in (*names, "brain_curve", "skull_curve")}
    expected = definition(image, spacing, exponent=chosen.exponents, mask=mask, **own)
    result = whe.tone_map(image, preset=chosen, spacing=spacing, mask=mask, downscale=1, dtype="float32")
    assert np.abs(result - expected).max() < 1e-4
    assert np.abs(plain_version.tone_map(np.where(mask, image, np.nan), spacing, chosen) - expected).max() < 1e-5
    body = whe.tone_map(image, preset=chosen, spacing=spacing, mask=mask, downscale=1, dtype="float32", region="body")
    assert (np.abs(result - body).max() > 0.1) == (chosen.region != "body")


def test_both_ways_agree_and_cells_stay_near_the_definition(monkeypatch):
    quick = mapped(head()[0], dtype="float32")
    assert 255 * rms(quick, mapped(head()[0], dtype="float32", downscale=1)) < 2
    monkeypatch.setattr("whe_dask.method.equaliser.suits_tables", lambda *_: False)
    assert 255 * rms(quick, mapped(head()[0], dtype="float32")) < 0.3


@pytest.mark.parametrize("mode", ["slice", "volume"])
@pytest.mark.parametrize("mask", [None, "body"])
def test_same_bytes_in_memory_lazily_and_from_file(tmp_path, mode, mask):
    settings = {"mode": mode, "mask": mask}
    expected = mapped(MIXED, workers=1, **settings)
    assert np.array_equal(mapped(MIXED, workers=3, **settings), expected)
    assert np.array_equal(mapped(da.from_array(MIXED, (7, 33, 50)), **settings).compute(), expected)
    assert np.array_equal(mapped(MIXED.astype(float), **settings), expected)
    assert np.array_equal(mapped(MIXED + 1024, **settings), expected)
    report = whe.process(save_nifti(tmp_path / "a.nii.gz", MIXED, AFFINE), tmp_path / "b.zarr", preset="ct", **settings)
    assert np.array_equal(voxels(tmp_path / "b.zarr"), expected)
    assert report.brain_slices == tuple(range(9, 20))


@pytest.mark.parametrize(("upwards", "numbers"), [(1, "0 to 10"), (-1, "9 to 19")])
def test_slices_with_a_brain_are_numbered_as_the_viewers_do(tmp_path, upwards, numbers):
    source = save_nifti(tmp_path / "a.nii", MIXED, AFFINE @ np.diag([1, 1, upwards, 1]))
    report = whe.process(source, tmp_path / "b", preset="ct", format="png-slices")
    assert f"Found a brain on slices {numbers}, as `whe view`" in (notes := " ".join(report.notes))
    assert ("slice0009.png to slice0019.png" if upwards > 0 else "slice0000.png to slice0010.png") in " ".join(
        report.notes
    )
    assert "from the top." in notes and report.brain_slices == tuple(range(9, 20))
    assert ("In the file's order, as --json has them, that is slices 9 to 19" in notes) == (upwards > 0)


def test_a_lone_slice_is_as_in_its_stack_and_a_turned_one_is_turned():
    alone = mapped(MIXED[12])
    assert np.array_equal(alone, mapped(MIXED)[12])
    assert np.abs(mapped(MIXED[12, ::-1, ::-1].T).T[::-1, ::-1] - alone.astype(int)).max() <= 1


def test_blood_shows_and_the_face_keeps_its_fat():
    image = head()[0]
    found, body, stated = (mapped(image, region=region).astype(float) for region in ("auto", "body", "head"))
    assert found[BLOOD].mean() - found[BRAIN].mean() > 85 > 40 > body[BLOOD].mean() - body[BRAIN].mean()
    assert found[FAT].mean() - found[AIR].mean() > 25
    stripped = np.where(image > 200, -1000, image)
    assert np.array_equal(mapped(stripped), mapped(stripped, region="body"))
    assert abs(mapped(stripped, region="head")[BLOOD].mean() - stated[BLOOD].mean()) < 3


@pytest.mark.parametrize("noise", [10, 60, 120])
def test_noise_makes_no_head_of_a_body(noise):
    image = torso((2, 300, 300), noise)
    assert np.array_equal(mapped(image, hu_offset=0), mapped(image, hu_offset=0, region="body"))


def test_strength_0_leaves_the_base_curve_and_more_shows_more():
    image = head()[0]
    results = [mapped(image, strength=each, dtype="float32") for each in (0, 0.5, 1, 1.5, 1000)]
    steps = [each[BLOOD].mean() - each[BRAIN].mean() for each in results[:4]]
    assert steps == sorted(set(steps)) and np.isfinite(results[-1]).all()
    assert (np.diff(results[0].ravel()[np.argsort(image, axis=None)]) >= -1e-6).all()


@pytest.mark.parametrize("strength", [0.5, 1, 3])
def test_the_curve_at_every_place_never_falls(strength):
    image, chosen = head()[0], load_settings("ct", None, {"strength": strength, "dtype": "float32"})
    steps = Equaliser.of(Resolved.of(chosen, chosen.value_range, image.shape, True), image.shape, SPACING).way
    placed = steps.place(image, None, Buffers())
    greys = np.empty((129, *image.shape), np.float32)
    for at, out in enumerate(greys):
        probe = dataclasses.replace(placed, position=np.full(image.shape, at / 2, np.float32))
        steps.look_up(probe, steps.table_of(placed), out)
    assert placed.head is not None and np.diff(greys, axis=0).min() > -1e-6
    assert greys[0].max() == 0 and greys[-1].min() > 1 - 1e-6


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("preset", ["all-in-one", "brain", "ct", "soft-tissue"])
def test_presets_that_flatten_blood_say_so_once_for_a_head(caplog, preset, lazy):
    for image, is_head in ((MIXED, True), (MIXED[:9], False)):
        caplog.clear()
        np.asarray(mapped(da.from_array(image) if lazy else image, preset=preset, strength=0.9))
        warned = [each.message for each in caplog.records if each.levelno >= logging.WARNING]
        assert len(warned) == (is_head and preset in ("all-in-one", "brain"))
        assert all("flatten fresh blood" in each and "preset ct" in each for each in warned)


@pytest.mark.parametrize(
    ("settings", "flattens"),
    [
        ({"preset": "brain", "value_range": (-50, 150)}, True),
        ({"preset": None, "value_range": (-100, 300), "clip_limit": 6}, True),
        ({"preset": "soft-tissue", "clip_limit": 10}, True),
        ({"preset": "brain", "value_range": (0, 80)}, False),
        ({"preset": "brain", "strength": 0}, False),
    ],
)
def test_the_warning_goes_by_what_the_settings_do(caplog, settings, flattens):
    mapped(head(), **settings)
    assert ("flatten fresh blood" in caplog.text) == flattens


def test_bad_curves_are_refused():
    with pytest.raises(whe.WheError, match="never fall"):
        mapped(head(), brain_curve=[[0, 100], [80, 50]])
    with pytest.raises(whe.WheError, match="preset ct"):
        mapped(head(), preset="all-in-one", region="head")


@pytest.mark.parametrize("edge", [(-800, 50), (-100, 60), (40, 700)])
def test_overshoot_is_well_below_opencvs(edge):
    import cv2

    def opencv(image, clip):
        return cv2.createCLAHE(clip, (8, 8)).apply((image + 1024).astype(np.uint16) << 4) / 257

    ours = halo.measure(255 * whe.tone_map(halo.step_edge(*edge), preset="ct", dtype="float32"))
    assert ours.overshoot <= 0.6 * halo.at_contrast(opencv, ours.contrast, 1, 10000, edge).overshoot


# ct is known to fade these. tests/quality/test_steps.py holds ct-colour to them.
FADED = ("embolus", "calcium", "calcified plaque")
LEAST = dict.fromkeys((kind.name for kind in KINDS if kind.name not in FADED), 0.6) | {
    "infarct": 0.7,
    "dark lesion": 0.8,
}
LEAST |= dict.fromkeys((name for name in LEAST if "bleed" in name), 0.65)
ANATOMY = {"lung": 0.85, "soft tissue": 0.78, "bone": 0.8, "brain": 0.72, "skull": 0.4}


def check(found, tissues, slack=0.0):
    assert {row["tissue"] for row in found["kinds"]} >= set(tissues) - {"soft tissue", "skull"}
    for row in found["kinds"]:
        if row["tissue"] in tissues and row["kind"] not in FADED:
            assert row["contrast"] >= LEAST[row["kind"]] - slack, row
            assert "bleed" not in row["kind"] or row["clarity"] >= 0.85 - slack, row
    for name in ANATOMY.keys() & tissues:
        assert found["anatomy"][name] >= ANATOMY[name] - slack, name


@pytest.mark.parametrize("noise", [0, 10])
@pytest.mark.parametrize("name", ["dicom/head-tilted-uneven", "paper/head.png"])
@pytest.mark.release
def test_bleeds_show_on_real_heads(data, tmp_path, name, noise):
    scan = whe.open_volume(data / name, spacing=0.45 if "paper" in name else None)
    values = scan.data[8:30:4].compute() if len(scan.data) > 1 else np.repeat(scan.data.compute(), 5, 0) - 1024.0
    values = (values + np.random.default_rng(0).normal(0, noise, values.shape)).astype(np.float32)
    found = whe.contrast(save_nifti(tmp_path / "a.nii", values), preset="ct", spacing=scan.spacing)
    check(found, ("brain", "skull"))
    assert found["false_rim"] <= 3


@pytest.mark.parametrize("name", ["nifti/chest.nii.gz", "dicom/abdomen"])
@pytest.mark.release
def test_lesions_show_in_real_bodies(data, name):
    check(whe.contrast(data / name, preset="ct", slices=12), ("lung", "fat", "organ", "bone", "soft tissue"))


@pytest.mark.release
def test_volume_mode_stays_near(data):
    found = whe.contrast(data / "dicom/abdomen", preset="ct", mode="volume", slices=4)
    check(found, ("fat", "organ", "bone", "soft tissue"), slack=0.1)


@pytest.mark.parametrize(("name", "least"), [("ground-glass", 0.8), ("solid-nodule", 0.7)])
def test_real_nodules_show(data, name, least):
    scan, outline = (data / f"lesions/{name}{ending}.nii.gz" for ending in ("", "-lesion"))
    (row,) = whe.contrast(scan, lesions=outline, preset="ct", slices=1)["lesions"]
    assert row["tissue"] == "lung" and row["contrast"] >= least
