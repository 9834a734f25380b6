import gzip
import subprocess
import zlib
from itertools import permutations

import nibabel as nib
import numpy as np
import pytest
import zarr
from isal import isal_zlib

import whe_dask as whe
from tests.conftest import program
from tests.support.scans import LPS, SPACING, contents, ct, nifti_values, save_nifti
from whe_dask.storage.deflate import deflated


@pytest.mark.parametrize("order", list(permutations(range(3))))
@pytest.mark.parametrize("suffix", ["nii", "nii.gz"])
def test_any_axis_order_is_sliced_axially_and_kept(tmp_path, order, suffix):
    values = ct((19, 130, 140))
    source = nib.Nifti1Image(values.T.transpose(order), None)
    source.set_sform(LPS[:, [*order, 3]], 4)
    source.set_qform(LPS[:, [*order, 3]] + np.eye(4, k=3), 1)
    nib.save(source, tmp_path / f"a.{suffix}")
    whe.process(tmp_path / f"a.{suffix}", tmp_path / "b.zarr", dtype="float32", levels=16)
    whe.convert(tmp_path / "b.zarr", tmp_path / f"c.{suffix}")
    result = nib.load(tmp_path / f"c.{suffix}")
    expected = whe.tone_map(values, spacing=SPACING, dtype="float32", levels=16).T.transpose(order)
    assert np.abs(result.get_fdata() - expected).max() < 1e-4
    for form in ("get_sform", "get_qform"):
        (affine, code), (source_affine, source_code) = (getattr(each, form)(coded=True) for each in (result, source))
        assert np.array_equal(affine, source_affine)
        assert code == source_code


@pytest.mark.parametrize(
    ("steps", "axis", "slices"), [((3, 1, 1), None, 20), ((1, 1, 1), None, 6), ((1, 2, 3), None, 6), ((1, 1, 3), 1, 24)]
)
def test_the_slice_axis(tmp_path, steps, axis, slices):
    assert whe.open_volume(save_nifti(tmp_path / "a.nii", ct(), np.diag([*steps, 1])), axis=axis).shape[0] == slices


def test_a_sheared_affine_is_kept(tmp_path):
    affine = LPS + 0.3 * np.eye(4, k=1)
    whe.process(save_nifti(tmp_path / "a.nii", ct(), affine), tmp_path / "b.nii")
    assert np.array_equal(nib.load(tmp_path / "b.nii").affine, nib.load(tmp_path / "a.nii").affine)


@pytest.mark.parametrize(("unit", "millimetres"), [("meter", 1000), ("micron", 0.001)])
def test_other_units(tmp_path, unit, millimetres):
    image = nib.Nifti1Image(ct().T, np.diag([1 / millimetres] * 3 + [1]) @ LPS)
    image.header.set_xyzt_units(unit)
    nib.save(image, tmp_path / "a.nii")
    whe.process(tmp_path / "a.nii", tmp_path / "b.nii", cutoff=5)
    assert np.array_equal(nifti_values(tmp_path / "b.nii"), whe.tone_map(ct(), spacing=SPACING, cutoff=5))
    assert nib.load(tmp_path / "b.nii").header.get_xyzt_units()[0] == unit


def test_scaling_is_applied_and_not_inherited(tmp_path):
    image = nib.Nifti1Image(((ct() + 1024) * 2).astype(np.uint16).T, LPS)
    image.header.set_slope_inter(0.5, -1024)
    image.header["cal_min"] = -160
    nib.save(image, tmp_path / "a.nii")
    whe.process(tmp_path / "a.nii", tmp_path / "b.nii")
    assert np.array_equal(nifti_values(tmp_path / "b.nii"), whe.tone_map(ct(), spacing=SPACING))
    assert nib.load(tmp_path / "b.nii").header["cal_min"] == 0


def test_two_dimensions(tmp_path):
    whe.process(save_nifti(tmp_path / "a.nii", ct()[0], np.diag([1, 2, 1, 1])), tmp_path / "b.nii")
    assert np.array_equal(nifti_values(tmp_path / "b.nii"), whe.tone_map(ct()[0], spacing=(2, 1)))


@pytest.mark.parametrize("mode", ["slice", "volume"])
@pytest.mark.parametrize("name", ["b.nii.gz", "b.zarr", "b.tif"])
def test_frames_share_one_range(tmp_path, mode, name):
    frames = np.stack([ct() + 2000, ct(seed=1) + 2500])
    whe.process(save_nifti(tmp_path / "a.nii.gz", frames), tmp_path / name, mode=mode)
    settings = {"spacing": SPACING, "value_range": (frames.min(), frames.max()), "mode": mode}
    assert np.array_equal(
        whe.open_volume(tmp_path / name).data.compute(), [whe.tone_map(frame, **settings) for frame in frames]
    )


def test_long_axes_get_nifti_2(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=np.arange(80000, dtype=np.int32).reshape(2, 40000))
    whe.convert(tmp_path / "a.zarr", tmp_path / "b.nii")
    assert nifti_values(tmp_path / "b.nii")[0, 1, 39999] == 79999


def test_the_gzip_is_one_ordinary_member_whatever_the_workers(tmp_path):
    source = save_nifti(tmp_path / "a.nii", ct((40, 128, 128)))
    for name, workers in (("b.nii", 1), ("c.nii.gz", 1), ("d.nii.gz", 4)):
        whe.process(source, tmp_path / name, workers=workers)
    assert contents(tmp_path / "c.nii.gz") == contents(tmp_path / "d.nii.gz")
    assert zlib.decompressobj(31).decompress(contents(tmp_path / "c.nii.gz")) == contents(tmp_path / "b.nii")
    assert subprocess.run([program("gzip"), "-t", tmp_path / "c.nii.gz"]).returncode == 0


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_header_that_claims_too_much_is_refused_on_opening(tmp_path, pack):
    header = nib.Nifti1Header()
    header.set_data_shape((4096, 4096, 10000))
    (tmp_path / "a.nii").write_bytes(pack(header.binaryblock + bytes(1000)))
    with pytest.raises(whe.WheError, match=r"more than its .* can hold"):
        whe.open_volume(tmp_path / "a.nii")


def test_the_seven_variants_agree(data, tmp_path):
    results = []
    for number, source in enumerate(
        path for path in (data / "nifti/abdomen-variants").iterdir() if path.suffix != ".img"
    ):
        whe.process(source, tmp_path / f"{number}.nii", dtype="float32")
        results.append(np.asarray(nib.as_closest_canonical(nib.load(tmp_path / f"{number}.nii")).dataobj))
    assert len(results) == 7
    frames = np.concatenate([result.reshape(128, 128, 41, -1) for result in results], axis=3)
    assert np.ptp(frames, axis=3).max() < 1e-4


def test_an_img_whose_first_voxel_looks_like_gzip(tmp_path):
    values = ct().view(np.uint16).copy()
    values[0, 0, :2] = 0x8B1F, 8
    save_nifti(tmp_path / "a.img", values, kind=nib.Nifti1Pair)
    assert np.array_equal(whe.open_volume(tmp_path / "a.hdr").data.compute(), values)


@pytest.mark.heavy
def test_equal_voxels_are_packed_to_equal_bytes_wherever_the_compressor_lies():
    starts, ballast, packed = np.random.default_rng(0).integers(0, 4, (16, 1500), np.uint8), [], set()
    for _ in range(8000):
        packed.update(map(deflated, starts))
        ballast += [isal_zlib.compressobj(1), np.empty(70_000, np.uint8)]  # So that the next one lies elsewhere.
    assert len(packed) == len(starts)


@pytest.mark.parametrize("trailing", [b"\r\n", bytes(600), b"\x1f", b"x" * 400_000], ids=len)
def test_bytes_after_a_whole_gzip_stream_are_no_damage(tmp_path, trailing):
    plain = save_nifti(tmp_path / "a.nii", ct()).read_bytes()
    packed = gzip.compress(plain[:1000]) + gzip.compress(plain[1000:])
    (tmp_path / "a.nii.gz").write_bytes(packed + trailing)
    whe.convert(tmp_path / "a.nii.gz", tmp_path / "b.nii")
    assert np.array_equal(nifti_values(tmp_path / "b.nii"), ct())
    (tmp_path / "c.nii.gz").write_bytes(packed[:-8] + bytes(4) + packed[-4:] + trailing)
    with pytest.raises(whe.WheError, match="damaged"):
        whe.convert(tmp_path / "c.nii.gz", tmp_path / "d.nii")
