"""Anchors hold the greys of some values, by whichever way the picture is made."""

import dask.array as da
import numpy as np
import pytest

import whe_dask as whe
from tests.method.test_definition import case_by_level, exact
from tests.support.definition import definition
from tests.support.scans import head, rms, save_nifti, torso, voxels
from whe_dask.config import load_settings, to_toml
from whe_dask.method import definition as plain_version
from whe_dask.quality.false_signs import spread
from whe_dask.quality.regions import Regions


def random_anchors(rng):
    count = rng.integers(1, 5)
    values, greys = np.sort(rng.uniform(-800, 1000, count)), np.sort(rng.uniform(20, 200, count))
    return [(value, grey, grey + 30) for value, grey in zip(values.tolist(), greys.tolist(), strict=True)]


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("seed", range(300, 308))
def test_equals_brute_force_and_the_plain_version(seed, ndim):
    rng, image, settings = case_by_level(seed, ndim)
    mask = rng.random(image.shape) < (0.99 if seed % 4 == 0 else 1)
    settings |= {"anchors": random_anchors(rng), "dither_levels": False, "clip_limit": 4}
    expected = definition(image, mask=mask, **settings)
    assert np.abs(exact(image, mask=mask, **settings) - expected).max() < 1e-4
    spacing, mode = tuple(settings.pop("spacing")), "slice" if ndim == 2 else "volume"
    plain = plain_version.tone_map(np.where(mask, image, np.nan), spacing, whe.Settings(mode=mode, **settings))
    assert np.abs(plain - expected).max() < 1e-6


def test_ct2_equals_brute_force_in_a_head():
    image, preset = head((1, 34, 31))[0], load_settings("ct2")
    names = ("levels", "value_range", "clip_limit", "curve", "slope_limit", "level_weights", "anchors", "exponent")
    expected = definition(image, (1.3, 1.7), **{n: getattr(preset, n) for n in (*names, "brain_curve", "skull_curve")})
    assert np.abs(exact(image, preset="ct2", spacing=(1.3, 1.7)) - expected).max() < 1e-4


@pytest.mark.parametrize("mode", ["slice", "volume"])
@pytest.mark.parametrize("options", [{}, {"downscale": 1}, {"preset": None, "value_range": (-984, 1064)}], ids=str)
def test_the_anchored_value_has_one_grey_everywhere(mode, options):
    scan = torso((3, 40, 44))
    scan[:, ::3, ::3] = 40
    chosen = {"preset": "ct2", "mode": mode, "dtype": "float32", "hu_offset": 0, **options}
    held, free = (255 * whe.tone_map(scan, anchors=each, **chosen)[scan == 40] for each in ([[40, 150]], []))
    assert np.abs(held - 150).max() < 1 and np.ptp(free) > 8


@pytest.mark.parametrize("mode", ["slice", "volume"])
def test_both_ways_agree(monkeypatch, mode):
    options = {"preset": "ct2", "mode": mode, "dtype": "float32", "spacing": (3, 2, 2)}
    quick = whe.tone_map(torso(), **options)
    monkeypatch.setattr("whe_dask.method.equaliser.suits_tables", lambda *_: False)
    assert 255 * rms(quick, whe.tone_map(torso(), **options)) < 1


@pytest.mark.parametrize("options", [{}, {"mode": "volume"}, {"downscale": 1}], ids=str)
def test_same_bytes_in_memory_lazily_and_from_file(tmp_path, options):
    scan, options = torso((3, 48, 40)), {"preset": "ct2-colour", **options}
    expected = whe.tone_map(scan, workers=1, **options)
    assert np.array_equal(whe.tone_map(da.from_array(scan, (2, 30, 30)), **options).compute(), expected)
    assert np.array_equal(whe.tone_map(scan + 1024.0, hu_offset=1024, **options), expected)
    whe.process(save_nifti(tmp_path / "a.nii", scan, np.eye(4)), tmp_path / "b.zarr", workers=8, **options)
    assert np.array_equal(voxels(tmp_path / "b.zarr"), expected)


def test_a_tone_curve_without_a_rise_is_still_stretched():
    image = np.tile([0.0, 100.0], (8, 4))
    result = exact(image, value_range=(-10, 110), levels=12, clip_limit=np.inf, anchors=[[30, 20], [70, 230]])
    assert np.isfinite(result).all() and result[:, 0].max() <= 20 / 255 and result[:, 1].min() >= 229.9 / 255


def test_a_mass_beside_bone_keeps_its_contrast():
    y, x = np.ogrid[-100:100, -100:100]
    radius = np.hypot(y, x)
    mass, muscle = (radius >= 22) & (radius < 36), (radius > 39) & (radius < 76)
    scan = np.select([radius < 22, mass, radius < 80, radius < 95], [700, 50, 40, -100], -1000)
    regions = Regions(scan := scan + np.random.default_rng(0).normal(0, 8, scan.shape), (1, 1))
    old, new = (whe.tone_map(scan, preset=name, hu_offset=0, dtype="float32") for name in ("ct", "ct2"))
    kept = [(each[mass].mean() - each[muscle].mean()) * 400 / 10 for each in (old, new)]
    assert kept[0] < 0.8 < kept[1]
    assert spread(regions, new) < 4


def test_anchors_are_a_keyword_a_flag_and_a_key(tmp_path, cli):
    source = save_nifti(tmp_path / "a.nii", scan := torso(), np.eye(4))
    chosen = load_settings("ct", overrides={"anchors": [[-250, 0, 110], [40, 138]]})
    (tmp_path / "c.toml").write_text(to_toml(chosen))
    cli("map", source, tmp_path / "b.nii", "--preset", "ct", "--anchors=-250:0:110,40:138")
    cli("map", source, tmp_path / "c.nii", "--config", tmp_path / "c.toml")
    cli("map", source, tmp_path / "d.nii", "--config", tmp_path / "c.toml", "--anchors=")
    for name, preset in (("b", chosen), ("c", chosen), ("d", "ct")):
        assert np.array_equal(voxels(tmp_path / f"{name}.nii"), whe.tone_map(scan, preset=preset))


@pytest.mark.parametrize(
    "anchors",
    [[40, 138], [[40]], [[40, 300]], [[40, 140, 130]], [[0, 100], [40, 90]], [[40, 1], [0, 2]], True, "40:138"],
    ids=str,
)
def test_bad_anchors_are_refused(anchors):
    with pytest.raises(ValueError, match=r"anchors is .* never fall"):
        whe.Settings(anchors=anchors)
