import doctest

import dask.array as da
import numpy as np
import pytest
import zarr

import whe_dask as whe
from tests.support.scans import HU, ct
from whe_dask.pipeline import arrays


def test_the_example_in_the_docstring():
    assert doctest.testmod(arrays) == (0, 1)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "settings",
    [{"levels": 128}, {"mode": "volume", "levels": 128}, {"mode": "volume", "downscale": 1, "levels": 12}],
    ids=str,
)
def test_bytes_depend_on_neither_chunks_nor_workers(settings, masked):
    image = ct((70, 90, 101) if "downscale" not in settings else (40, 90, 101))
    settings = settings | {"spacing": (2, 1, 1), "mask": image > -990 if masked else None}
    expected = whe.tone_map(image, workers=1, **settings)
    assert np.array_equal(whe.tone_map(image, workers=5, **settings), expected)
    for lazy in (da.from_array(image, (7, 33, 50)), zarr.array(image, chunks=(70, 16, 101))):
        result = whe.tone_map(lazy, **settings)
        assert isinstance(result, da.Array)
        assert np.array_equal(result.compute(), expected)


def test_sharing_one_slices_levels_among_tasks_changes_no_bit():
    results = [whe.tone_map(ct((1, 61, 64))[0], preset="paper", dtype="float32", workers=n) for n in (1, 2, 7)]
    assert results[0].tobytes() == results[1].tobytes() == results[2].tobytes()


def test_more_parts_than_workers_or_than_occupied_pages_change_no_bit():
    image = ct((3, 256, 256)) // 40
    settings = {"value_range": HU, "downscale": 1, "levels": 4096, "dtype": "float32"}
    shared = whe.tone_map(image, workers=2, **settings)
    assert shared.tobytes() == whe.tone_map(image, workers=1, **settings).tobytes()


@pytest.mark.parametrize("mode", ["slice", "volume"])
def test_with_a_range_nothing_is_computed(mode):
    def explode(block):
        raise ZeroDivisionError

    source = da.zeros((9, 8, 7), chunks=3).map_blocks(explode, meta=np.empty((0, 0, 0)))
    result = whe.tone_map(source, value_range=HU, mode=mode, axis=1)
    assert (result.shape, result.dtype) == ((9, 8, 7), np.uint8)
    with pytest.raises(ZeroDivisionError):
        result.compute()


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
def test_axis_and_spacing_follow_the_array(axis):
    image = ct()
    spacing = np.insert([0.5, 1.0], axis % 3, 3)
    result = whe.tone_map(np.moveaxis(image, 0, axis), axis=axis, spacing=spacing)
    assert np.array_equal(np.moveaxis(result, axis, 0)[3], whe.tone_map(image[3], spacing=(0.5, 1)))


@pytest.mark.parametrize("dtype", [">i2", "i4", "i8", ">f4", "f2", "f8", np.longdouble])
def test_any_type_and_layout(dtype):
    image = ct()
    strided = np.asfortranarray(image.repeat(2, axis=2).astype(dtype))[..., ::2]
    strided.flags.writeable = False
    assert np.array_equal(whe.tone_map(strided), whe.tone_map(image))


def test_nan_is_outside_and_infinities_are_clamped():
    image = ct()[0].astype(float)
    image[3, 4], image[5, 6], image[7, 8] = np.nan, np.inf, -np.inf
    expected = whe.tone_map(np.nan_to_num(image, posinf=3071, neginf=-1024), mask=~np.isnan(image))
    assert np.array_equal(whe.tone_map(image), expected)
    assert (expected[3, 4], expected[5, 6], expected[7, 8]) == (0, 255, 0)
    assert np.array_equal(
        whe.tone_map(np.ma.array(np.nan_to_num(image), mask=np.isnan(image)), value_range=HU), expected
    )


@pytest.mark.parametrize("value", [0, 7, 1e300, np.nan, True])
@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (3, 41, 1)])
def test_a_constant_image_is_black(shape, value):
    assert np.array_equal(whe.tone_map(np.full(shape, value)), np.zeros(shape))


def test_auto_range_tells_hounsfield_data_from_other():
    image = ct()
    shifted = image + 2500  # No usual offset.
    assert np.array_equal(whe.tone_map(image), whe.tone_map(image, value_range=HU))
    assert np.array_equal(whe.tone_map(shifted), whe.tone_map(shifted, value_range=(shifted.min(), shifted.max())))
    assert np.array_equal(whe.tone_map(image * 10), whe.tone_map(image * 10, value_range="data"))


@pytest.mark.parametrize(
    ("image", "options"),
    [
        *((image, {}) for image in (np.zeros(5), np.zeros((2,) * 4), np.zeros((0, 3)), np.eye(2) * 1j, "x", [[1], []])),
        *((ct(), {"spacing": spacing}) for spacing in (0, (1, 1, -1), (1,) * 4, "wide", np.nan)),
        *(
            (ct(), options)
            for options in ({"axis": 3}, {"mask": np.eye(2)}, {"mask": "x"}, {"clip": 1}, {"preset": "x"})
        ),
    ],
)
def test_bad_arguments(image, options):
    with pytest.raises(whe.WheError) as caught:
        whe.tone_map(image, **options)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize("mode", ["slice", "volume"])
def test_a_masked_array_keeps_its_mask_when_it_is_lazy(mode):
    masked = np.ma.masked_less(ct(), 0)
    expected = whe.tone_map(masked, mode=mode)
    assert not expected[masked.mask].any() and expected.std() > 10
    assert np.array_equal(whe.tone_map(da.from_array(masked, 5, asarray=False), mode=mode).compute(), expected)


@pytest.mark.parametrize(("shape", "spacing"), [((64, 64, 20), None), ((30, 40, 50), (0.7, 0.7, 5))])
def test_a_likely_wrong_axis_gets_a_warning(caplog, shape, spacing):
    whe.tone_map(ct(shape).T, spacing=spacing and spacing[::-1])
    whe.tone_map(ct(shape), spacing=spacing, axis=2)
    assert "axis=2" not in caplog.text
    whe.tone_map(ct(shape), spacing=spacing)
    assert "axis=2" in caplog.text
