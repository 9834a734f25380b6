import dataclasses

import numpy as np
import pytest

import whe_dask as whe
from tests.support.definition import definition, floyd_steinberg
from tests.support.scans import HU, ct, rms, torso
from whe_dask.config import load_settings
from whe_dask.method import definition as plain_version
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.fast.buffers import Buffers
from whe_dask.method.resolving import Resolved


def random_case(seed, ndim):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 26 if ndim == 2 else 9, ndim)
    image = rng.normal(0, 400, shape)
    image = image.round().astype(np.int16) if seed % 2 else image
    settings = {
        "spacing": rng.uniform(0.3, 3, ndim).round(3),
        "value_range": (-700, 900),
        "levels": int(rng.choice([2, 7, 64, 301, 2048])),
        "exponent": rng.choice([0, 0.7, 1, 2, 3.5]),
        "clip_limit": rng.choice([0.5, 2, 8, np.inf]),
        "reach": rng.choice([0.13, 0.5, 1]),
        "dither_levels": bool(rng.integers(2)),
    }
    return rng, image, settings


def exact(image, **settings):
    return whe.tone_map(image, downscale=1, dtype="float32", mode="slice" if image.ndim == 2 else "volume", **settings)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("seed", range(25))
def test_equals_brute_force(seed, ndim):
    _, image, settings = random_case(seed, ndim)
    assert np.abs(exact(image, **settings) - definition(image, **settings)).max() < 1e-4


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("seed", range(100, 104))
@pytest.mark.parametrize(
    "option",
    [
        {"distance": "manhattan"},
        {"distance": "maximum"},
        {"distance": 1.5},
        {"distance": 3},
        {"cutoff": 4.0001},
        {"cutoff": 0.01},
        {"exponent": [0.5, 3], "factors": [1, 20]},
        {"mask": 0.5},
        {"mask": 0.05, "cutoff": 3.0001},
    ],
    ids=str,
)
def test_masks_and_kernels_equal_brute_force(option, seed, ndim):
    rng, image, settings = random_case(seed, ndim)
    settings |= option
    if "mask" in option:
        settings["mask"] = rng.random(image.shape) < option["mask"]
    assert np.abs(exact(image, **settings) - definition(image, **settings)).max() < 1e-4


def test_planes_larger_than_one_batch_of_transforms():
    image = ct((1, 131, 150))[0]
    mask = np.random.default_rng(0).random(image.shape) < 0.01  # Keeps brute force quick.
    settings = {"spacing": (0.5, 0.8), "value_range": HU, "levels": 128, "mask": mask}
    assert np.abs(exact(image, **settings) - definition(image, **settings)).max() < 1e-4


@pytest.mark.parametrize("downscale", [1, 3.7])
@pytest.mark.parametrize("shape", [(40, 33), (7, 20, 18)])
def test_exponent_zero_without_clipping_is_global_equalisation(shape, downscale):
    image = np.random.default_rng(1).binomial(99, 0.3, shape) + 0.5
    settings = {"exponent": 0, "clip_limit": np.inf, "levels": 100, "value_range": (0, 100), "dtype": "float32"}
    result = whe.tone_map(image, mode="volume" if len(shape) == 3 else "slice", downscale=downscale, **settings)
    ordered = np.sort(image, axis=None)
    midrank = (np.searchsorted(ordered, image, "left") + np.searchsorted(ordered, image, "right")) / 2
    assert np.abs(result - midrank / image.size).max() < 1e-4


def test_a_flat_square_kernel_is_sliding_window_equalisation():
    image = np.random.default_rng(2).integers(0, 16, (12, 14)) + 0.5
    result = exact(image, exponent=0, distance="maximum", cutoff=2, clip_limit=np.inf, levels=16, value_range=(0, 16))
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(image, 2, "symmetric"), (5, 5))
    centre = image[..., None, None]
    assert np.abs(result - ((windows < centre) + 0.5 * (windows == centre)).mean(axis=(2, 3))).max() < 1e-4


@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (2, 2), (19, 23), (64, 3), (131, 140)])
def test_integer_output_is_floyd_steinberg(shape):
    image = ct((1, *shape))[0]
    smooth = whe.tone_map(image, dtype="float32", value_range=HU)
    assert np.array_equal(whe.tone_map(image, value_range=HU), floyd_steinberg(smooth * np.float32(255), 255))
    assert np.abs(whe.tone_map(image, value_range=HU, dtype="uint16") - 65535 * smooth.astype(float)).max() <= 1.01


@pytest.mark.parametrize("mode", ["slice", "volume"])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_flipping_the_image_flips_the_result(mode, axis):
    image, settings = ct((11, 67, 53)), {"mode": mode, "downscale": 4.5, "dtype": "float32"}
    flipped = whe.tone_map(np.flip(image, axis), **settings)
    assert np.abs(np.flip(flipped, axis) - whe.tone_map(image, **settings)).max() < 1e-5


@pytest.mark.parametrize("options", [{}, {"mask": "body"}, {"exponent": 2}, {"cutoff": 30}, {"reach": 0.4}], ids=str)
def test_cells_approximate_the_exact_result(options):
    image, settings = ct((1, 97, 120))[0], {"dtype": "float32", "spacing": (1, 0.7), **options}
    assert rms(whe.tone_map(image, downscale=3, **settings), whe.tone_map(image, downscale=1, **settings)) < 1.5 / 255


def test_a_cutoff_smaller_than_a_cell_leaves_no_empty_histogram_at_a_masks_edge():
    image = np.random.default_rng(3).uniform(0, 1, (64, 64)) ** 3
    mask = np.zeros(image.shape, bool)
    mask[16:32, 16:32] = True
    settings = {"mask": mask, "downscale": 16, "value_range": (0, 1), "clip_limit": np.inf, "dtype": "float32"}
    assert np.abs(whe.tone_map(image, cutoff=1, **settings) - whe.tone_map(image, **settings)).max() < 0.01


def random_points(rng, lo, hi):
    return [(at, rng.uniform(lo, hi)) for at in np.sort(rng.uniform(-900, 1100, rng.integers(1, 6))).tolist()]


def case_by_level(seed, ndim):
    """Soft tissue whose noise lies around `noise_range`, with other values strewn in."""
    rng, _, settings = random_case(seed, ndim)
    shape = rng.integers(8, 24, 2) if ndim == 2 else (3, *rng.integers(8, 11, 2))
    image = rng.normal(60, rng.uniform(2, 12, (*shape[:-2], 1, 1)), shape)
    image = np.where(rng.random(shape) < 0.02, rng.uniform(-800, 1000, shape), image)
    settings["value_range"] = (-700.3, 900)  # No whole value then lies on an edge, where rounding would decide.
    settings |= {"levels": int(rng.choice([7, 40, 64])), "strength": rng.choice([0.4, 1, 3])}
    options = {"curve": random_points(rng, 0.02, 1), "level_weights": random_points(rng, 0.1, 20)}
    options["slope_limit"] = random_points(rng, 0.05, 1)
    settings |= {name: value for name, value in options.items() if rng.random() < 0.8}
    if "slope_limit" in settings and seed % 3:
        settings |= {"quiet_slope_limit": random_points(rng, 0.5, 4), "noise_range": (3, 25)}
    return rng, image.round().astype(np.int16) if seed % 2 else image, settings


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("seed", range(200, 216))
def test_settings_by_level_equal_brute_force_and_the_plain_version(seed, ndim):
    rng, image, settings = case_by_level(seed, ndim)
    mask = rng.random(image.shape) < (0.99 if seed % 4 == 0 else 1)
    assert np.abs(exact(image, mask=mask, **settings) - definition(image, mask=mask, **settings)).max() < 1e-4
    settings["dither_levels"] = False
    expected, spacing = definition(image, mask=mask, **settings), settings.pop("spacing")
    resolved = whe.Settings(mode="slice" if ndim == 2 else "volume", **settings)
    plain = plain_version.tone_map(np.where(mask, image, np.nan), tuple(spacing), resolved)
    assert np.abs(plain - expected).max() < 1e-6
    assert np.abs(plain - exact(image, mask=mask, spacing=spacing, **settings)).max() < 1e-4


@pytest.mark.parametrize(("shape", "exponent"), [((1, 30, 34), 1.6), ((3, 12, 12), 2.6)])
def test_all_in_one_equals_brute_force(shape, exponent):
    image, preset = torso(shape, noise=6).squeeze(), load_settings("all-in-one").as_dict()
    names = ("levels", "value_range", "curve", "slope_limit", "quiet_slope_limit", "noise_range", "level_weights")
    expected = definition(
        image, (1,) * image.ndim, exponent=exponent, clip_limit=np.inf, **{n: preset[n] for n in names}
    )
    assert np.abs(exact(image, preset="all-in-one") - expected).max() < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_the_tone_curve_at_every_place_never_falls(seed):
    """The histograms stay as they are, while all pixels look up one rising value after another."""
    _, image, settings = case_by_level(seed, 2)
    spacing = tuple(settings.pop("spacing"))
    chosen = whe.Settings(**settings) if seed % 2 else load_settings("all-in-one")
    image = image if seed % 2 else torso((1, 50, 60), noise=seed)[0]
    chosen = chosen.updated({"dtype": "float32", "downscale": 1 + seed % 4, "dither_levels": False})
    steps = Equaliser.of(Resolved.of(chosen, chosen.value_range, image.shape, True), image.shape, spacing).blockwise
    levelled, before = steps.place(image, None, Buffers()), 0
    for value in np.linspace(*chosen.value_range, 150):
        probe = steps.place(np.full(image.shape, value), None, Buffers())
        probe = dataclasses.replace(probe, counted=levelled.counted, noise=levelled.noise)
        result = steps.finish(probe, steps.correction(probe))
        assert (result - before).min() > -1e-6
        before = result
    assert before.min() == 1
