"""NRRD and MetaImage, against SimpleITK."""

import bz2
import os
from itertools import permutations

import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

import whe_dask as whe
from tests.support.scans import LPS, SPACING, ct, names, save_nifti, voxels

SUFFIXES = ("nrrd", "nhdr", "mha", "mhd")


def oblique(order=(0, 1, 2), dtype="i2"):
    image = sitk.GetImageFromArray(ct().astype(dtype))
    image.SetSpacing(SPACING[::-1])
    image.SetOrigin((-10, 20.5, -30))
    image.SetDirection((Rotation.from_euler("xyz", (12, -20, 7), degrees=True).as_matrix() * (1, -1, 1)).ravel())
    return sitk.PermuteAxes(image, order)


def assert_same_grid(a, b):
    for fact in ("GetSize", "GetOrigin", "GetSpacing", "GetDirection"):
        assert getattr(a, fact)() == pytest.approx(getattr(b, fact)(), abs=1e-5)


@pytest.mark.parametrize("order", list(permutations(range(3))), ids=str)
@pytest.mark.parametrize(("suffix", "compress"), [(suffix, each) for suffix in SUFFIXES for each in (False, True)])
def test_both_ways_in_any_axis_order(tmp_path, order, suffix, compress):
    image = oblique(order)
    sitk.WriteImage(image, tmp_path / f"a.{suffix}", compress)
    whe.convert(tmp_path / f"a.{suffix}", tmp_path / "b.nii")
    stem = "c e" if os.name == "nt" else "c é"  # There ITK opens only the names of the code page.
    whe.convert(tmp_path / "b.nii", tmp_path / f"{stem}.{suffix}", compress=compress)
    for name in ("b.nii", f"{stem}.{suffix}"):
        ours = sitk.ReadImage(tmp_path / name)
        assert np.array_equal(sitk.GetArrayFromImage(ours), sitk.GetArrayFromImage(image))
        assert_same_grid(ours, image)
    assert whe.open_volume(tmp_path / f"a.{suffix}").spacing == pytest.approx(SPACING)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("dtype", ["i1", "u2", "i4", "u8", "f4", "f8"])
def test_types(tmp_path, suffix, dtype):
    sitk.WriteImage(oblique(dtype=dtype), tmp_path / f"a.{suffix}")
    whe.convert(tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}")
    values = sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / f"b.{suffix}"))
    assert values.dtype == dtype
    assert np.array_equal(values, ct().astype(dtype))


@pytest.mark.parametrize("suffix", ["nrrd", "mha"])
def test_two_and_four_dimensions_and_the_record(tmp_path, suffix):
    frames = np.stack([ct(), ct(seed=1)])
    for values in (ct()[0], frames):
        sitk.WriteImage(sitk.GetImageFromArray(values, isVector=False), tmp_path / f"a.{suffix}")
        assert np.array_equal(voxels(tmp_path / f"a.{suffix}").squeeze(), values)
    whe.process(save_nifti(tmp_path / "a.nii", frames), tmp_path / f"b.{suffix}", clip_limit=3)
    image, volume = sitk.ReadImage(tmp_path / f"b.{suffix}"), whe.open_volume(tmp_path / f"b.{suffix}")
    assert np.array_equal(sitk.GetArrayFromImage(image)[1], whe.tone_map(frames[1], spacing=SPACING, clip_limit=3))
    assert np.allclose(volume.affine, LPS[:, [2, 1, 0, 3]])
    assert volume.record["settings"]["clip_limit"] == 3


def nrrd_header(*lines):
    return "\r\n".join(
        ["NRRD0005", "# a comment", "type: short", "dimension: 3", "sizes: 20 24 6", *lines, ""]
    ).encode()


def test_nrrd_as_other_programs_write_it(tmp_path):
    ras = ("space: right-anterior-superior", "space directions: (-750,0,0) (0,-750,0) (0,0,2500)")
    ras += ("space origin: (10000,20000,-30000)", 'space units: "microns" "microns" "microns"')
    head = nrrd_header(*ras, "endian: big", "encoding: bzip2", "")
    (tmp_path / "a.nrrd").write_bytes(head + bz2.compress(ct().astype(">i2").tobytes()))
    assert np.array_equal(voxels(tmp_path / "a.nrrd"), ct())
    assert np.allclose(whe.open_volume(tmp_path / "a.nrrd").affine, LPS[:, [2, 1, 0, 3]])
    (tmp_path / "data").mkdir()
    for z, plane in enumerate(ct()):
        (tmp_path / f"data/{z:02d}.raw").write_bytes(b"a head\n" + plane.tobytes())
    listed = ["data file: LIST", *(f"data/{z:02d}.raw" for z in range(6))]
    for lines in (["byte skip: -1", "data file: data/%02d.raw 0 5 1"], ["line skip: 1", *listed]):
        (tmp_path / "b.nhdr").write_bytes(
            nrrd_header("spacings: 0.75 0.75 2.5", "endian: little", "encoding: raw", *lines)
        )
        assert np.array_equal(voxels(tmp_path / "b.nhdr"), ct())
        assert whe.open_volume(tmp_path / "b.nhdr").spacing == pytest.approx(SPACING)


@pytest.mark.parametrize("suffix", ["nhdr", "mhd"])
@pytest.mark.parametrize("way", ["up", "absolute", "link"])
def test_a_header_names_only_files_at_or_below_its_folder(tmp_path, suffix, way):
    header = tmp_path / f"scan/a.{suffix}"
    whe.convert(save_nifti(tmp_path / "a.nii", ct()), header)
    (tmp_path / "scan/a.raw").rename(tmp_path / "a.raw")
    if way == "link":
        (tmp_path / "scan/a.raw").symlink_to(tmp_path / "a.raw")
    else:
        header.write_text(header.read_text().replace("a.raw", "../a.raw" if way == "up" else str(tmp_path / "a.raw")))
    with pytest.raises(whe.WheError, match="outside its own folder"):
        whe.open_volume(header)


def test_the_data_file_of_a_target_replaces_nothing_unasked(tmp_path):
    whe.convert(save_nifti(tmp_path / "a.nii", ct()), tmp_path / "a.mhd")
    with pytest.raises(whe.WheError, match=r"a\.raw would overwrite"):
        whe.process(tmp_path / "a.mhd", tmp_path / "a.nhdr", overwrite=True)
    with pytest.raises(whe.WheError, match=r"a\.raw exists"):
        whe.process(tmp_path / "a.nii", tmp_path / "a.nhdr")
    assert names(tmp_path) == ["a.mhd", "a.nii", "a.raw"]


@pytest.mark.parametrize("suffix", ["nrrd", "mha"])
def test_several_values_in_a_voxel_are_refused_unless_they_are_8_bit_rgb(tmp_path, suffix):
    for shape, dtype in (((6, 24, 20, 3), "f4"), ((24, 20, 3), "i2"), ((6, 24, 20, 5), "u1")):
        sitk.WriteImage(sitk.GetImageFromArray(np.zeros(shape, dtype), isVector=True), tmp_path / f"a.{suffix}")
        with pytest.raises(whe.WheError, match="in each voxel"):
            whe.open_volume(tmp_path / f"a.{suffix}")


@pytest.mark.posix("such names")
@pytest.mark.parametrize("suffix", [".mhd", ".nhdr"])
def test_a_header_is_readable_whatever_its_name_or_is_refused(tmp_path, suffix):
    source = save_nifti(tmp_path / "a.nii", ct())
    for stem in (" b", "LIST", "LISTED 2", "LOCAL", "~c", "=d", ":e", "f:g", "-", "#h", "i  j ", "é"):
        whe.convert(source, target := tmp_path / f"{stem}{suffix}")
        assert np.array_equal(voxels(target), ct()), stem
        assert np.array_equal(sitk.GetArrayFromImage(sitk.ReadImage(target)), ct()), stem
    with pytest.raises(whe.WheError, match="Rename it"):
        whe.convert(source, tmp_path / f"k\\l{suffix}")
