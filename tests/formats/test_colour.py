"""Colour results, as other programs and whe itself read them."""

from functools import partial

import imagecodecs
import ngff_zarr
import nibabel as nib
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
import xarray
import zarr
from ome_zarr_models import open_ome_zarr
from PIL import Image, ImageSequence
from pydicom import uid
from pydicom.encaps import encapsulate
from pydicom.pixels import convert_color_space

import whe_dask as whe
from tests.formats.test_derived_dicom import errors, series
from tests.support import dicom
from tests.support.scans import LPS, SPACING, STORAGE, names, rms, save_nifti, torso, voxels

# Odd sides, so that DICOM must pad its pixels; and wide enough for a pyramid.
SCAN = torso((5, 61, 131))


@pytest.fixture(scope="module")
def expected():
    return whe.tone_map(SCAN, spacing=SPACING, preset="ct-colour")


def by_nibabel(image):
    assert image.header.get_value_label("datatype") == "RGB"
    values = np.asarray(image.dataobj).T
    return np.stack([values[name] for name in "RGB"], axis=-1)


def by_itk(image):
    assert image.GetSpacing() == SPACING[::-1] and image.GetOrigin() == (-10, -20, -30)
    return sitk.GetArrayFromImage(image)


def by_ome(path):
    open_ome_zarr(zarr.open_group(path, mode="r"))
    colours = [each["color"] for each in zarr.open_group(path).attrs["ome"]["omero"]["channels"]]
    fine, coarse = ngff_zarr.from_ngff_zarr(str(path)).images
    assert list(fine.dims) == list("czyx") and colours == ["FF0000", "00FF00", "0000FF"]
    assert np.allclose(coarse.data.mean((1, 2, 3)), fine.data.mean((1, 2, 3)), atol=3)
    return np.moveaxis(fine.data.compute(), 0, -1)


READERS = {
    **dict.fromkeys(("a.nii", "a.nii.gz"), lambda path: by_nibabel(nib.load(path))),
    **dict.fromkeys(("b.nii", "a.nrrd", "a.nhdr", "a.mha", "a.mhd"), lambda path: by_itk(sitk.ReadImage(path))),
    "a.zarr": by_ome,
    "a.tif": lambda path: np.array([np.asarray(page) for page in ImageSequence.Iterator(Image.open(path))]),
    "png-slices": lambda path: np.array([Image.open(each) for each in sorted(path.glob("*.png"))]),
    "dicom-capture": lambda path: np.array([pydicom.dcmread(each).pixel_array for each in sorted(path.iterdir())]),
}


@pytest.mark.parametrize("name", READERS)
def test_others_and_whe_read_the_colours_of_tone_map(tmp_path, expected, name):
    source, target = dicom.save(tmp_path / "scan", dicom.slices(SCAN)), tmp_path / name
    whe.process(source, target, preset="ct-colour", format=None if "." in name else name)
    assert np.array_equal(READERS[name](target), expected)
    again = whe.open_volume(target)
    assert np.array_equal(again.data.compute(), expected) and np.allclose(again.affine, LPS[:, [2, 1, 0, 3]])
    assert np.array_equal(again.reader.read(0, np.s_[1:3, 5:9, 40:90]), expected[1:3, 5:9, 40:90])
    assert again.record["settings"]["tint"]
    whe.convert(target, tmp_path / "converted.nii.gz")
    assert np.array_equal(by_nibabel(nib.load(tmp_path / "converted.nii.gz")), expected)


def test_dciodvfy_and_itk_take_the_dicom(tmp_path, expected):
    source = dicom.save(tmp_path / "scan", dicom.slices(SCAN))
    whe.process(source, tmp_path / "out", preset="ct-colour", format="dicom-capture")
    assert errors(tmp_path / "out/000001.dcm") == set()
    assert np.array_equal(sitk.GetArrayFromImage(series(tmp_path / "out")), expected)
    assert pydicom.dcmread(tmp_path / "out/000001.dcm").SeriesDescription.startswith("WHE ct-colour, not HU")


def with_alpha(colours):
    return np.concatenate([colours, np.full_like(colours[..., :1], 200)], axis=-1)


def is_read_as(path, expected):
    whe.convert(path, copy := path.with_name("copy.nii"))
    scan = whe.open_volume(path)
    assert np.array_equal(scan.reader.read(0, np.s_[1:3, 5:9, 40:90]), expected[1:3, 5:9, 40:90])
    return np.array_equal(by_nibabel(nib.load(copy)), expected)


@pytest.mark.parametrize("has_alpha", [False, True])
@pytest.mark.parametrize("suffix", ["nrrd", "mha", "nii", "nii.gz", "tif"])
def test_what_itk_writes_is_read(tmp_path, expected, suffix, has_alpha):
    sitk.WriteImage(
        sitk.GetImageFromArray(with_alpha(expected) if has_alpha else expected, True), tmp_path / f"a.{suffix}"
    )
    assert is_read_as(tmp_path / f"a.{suffix}", expected)


@pytest.mark.parametrize("form", ["RGB vector", "RGBA vector", "fifth axis", "RGBA32"])
def test_colour_in_nifti_however_it_is_stored(tmp_path, expected, form):
    values = (with_alpha(expected) if "A" in form else expected).transpose(2, 1, 0, 3)
    if form == "RGBA32":
        values = np.ascontiguousarray(values).view([(name, "u1") for name in "RGBA"])[..., 0]
    image = nib.Nifti1Image(values[..., None, :] if form == "fifth axis" else values, LPS)
    image.header["intent_code"] = {"RGBA vector": 2004, "RGBA32": 0}.get(form, 2003)
    nib.save(image, tmp_path / "a.nii.gz")
    assert is_read_as(tmp_path / "a.nii.gz", expected)


def test_three_frames_and_a_field_of_vectors_are_no_colour(tmp_path, expected):
    nib.save(nib.Nifti1Image(expected.transpose(2, 1, 0, 3), LPS), tmp_path / "a.nii")
    assert whe.open_volume(tmp_path / "a.nii").shape == (3, *SCAN.shape)
    sitk.WriteImage(sitk.GetImageFromArray(expected.astype("f4"), True), tmp_path / "b.nii")
    with pytest.raises(whe.WheError, match="vector fields"):
        voxels(tmp_path / "b.nii")


@pytest.mark.parametrize("kind", ["RGB-color", "RGBA-color"])
@pytest.mark.parametrize("axis", [0, 3])
def test_colour_in_nrrd_first_or_last(tmp_path, expected, kind, axis):
    values, kinds = (with_alpha(expected) if "A" in kind else expected).T, ["domain"] * 3
    kinds.insert(axis, kind)
    directions = np.insert(np.eye(3), axis, np.nan, axis=0)
    nrrd.write(
        str(tmp_path / "a.nrrd"),
        np.moveaxis(values, 0, axis),
        {"kinds": kinds, "space": "LPS", "space directions": directions},
    )
    assert is_read_as(tmp_path / "a.nrrd", expected)


@pytest.mark.parametrize("suffix", ["nii", "nrrd", "mha", "zarr", "tif"])
def test_frames_and_other_orders_of_axes(tmp_path, suffix):
    frames = np.stack([SCAN[:, :, :70], SCAN[:, ::-1, 61:]])
    nib.save(nib.Nifti1Image(frames.T, LPS).as_reoriented(STORAGE["sagittal"]), tmp_path / "a.nii")
    whe.process(tmp_path / "a.nii", tmp_path / f"b.{suffix}", preset="ct-colour")
    wanted = whe.tone_map_image(whe.open_volume(tmp_path / "a.nii"), preset="ct-colour")
    assert wanted.shape[::4] == (2, 3) and np.array_equal(voxels(tmp_path / f"b.{suffix}"), wanted.data.compute())


def test_one_slice_as_png(tmp_path, expected):
    whe.process(save_nifti(tmp_path / "a.nii", SCAN[:1]), tmp_path / "b.png", preset="ct-colour")
    assert np.array_equal(Image.open(tmp_path / "b.png"), expected[0])


def test_tilted_and_uneven_colours_are_resampled_channel_by_channel(tmp_path, expected):
    images = [dicom.dataset(plane, (-10, -20 + 0.3 * z, z)) for plane, z in zip(SCAN, (0, 2, 4, 6, 10), strict=True)]
    whe.process(dicom.save(tmp_path / "scan", images), tmp_path / "out", preset="ct-colour", format="dicom-capture")
    whe.convert(tmp_path / "out", tmp_path / "b.nii", untilt=True)
    result = voxels(tmp_path / "b.nii")
    assert result.shape[::3] == (6, 3) and np.array_equal(result[0, :61], expected[0])
    assert np.allclose(result[4].sum((0, 1)), expected[3:].sum((0, 1, 2)) / 2, rtol=0.01)


def test_images_of_other_libraries(tmp_path, expected):
    source = save_nifti(tmp_path / "a.nii", SCAN)
    nib.save(whe.tone_map_image(nib.load(source), preset="ct-colour"), tmp_path / "b.nii")
    assert np.array_equal(by_nibabel(nib.load(tmp_path / "b.nii")), expected)
    assert np.array_equal(by_itk(whe.tone_map_image(sitk.ReadImage(source), preset="ct-colour")), expected)
    places = {name: step * np.arange(n) for name, step, n in zip("zyx", SPACING, SCAN.shape, strict=True)}
    for array in (each := xarray.DataArray(SCAN, places).transpose("x", "z", "y"), each.chunk(20)):
        result = whe.tone_map_image(array, preset="ct-colour")
        assert result.dims == ("x", "z", "y", "rgb") and np.array_equal(result.transpose(*"zyx", "rgb"), expected)
    with pytest.raises(whe.WheError, match="8 bits"):
        whe.tone_map_image(nib.load(source), preset="ct-colour", dtype="float32")


@pytest.mark.parametrize(
    ("command", "remedy", "mended"),
    [
        ("map scan out --format dicom", "--format dicom-capture", "map scan out --format dicom-capture"),
        ("batch . ../out --format dicom", "--format dicom-capture", "batch . ../out --format dicom-capture"),
        ("map scan out.nii --dtype uint16", "Leave that out", "map scan out.nii"),
        ("map scan out.nii --dtype float32", "write .tif", "map scan out.tif --dtype float32"),
    ],
)
def test_what_cannot_hold_colour_is_refused_before_any_work(tmp_path, cli, monkeypatch, command, remedy, mended):
    monkeypatch.chdir(dicom.save(tmp_path / "in/scan", dicom.slices(SCAN)).parent)
    assert remedy in cli(*command.split(), "--preset", "ct-colour", code=2).err
    assert names(tmp_path) == ["in"] and names(tmp_path / "in") == ["scan"]
    cli(*mended.split(), "--preset", "ct-colour")
    assert "float32" not in mended or tifffile.imread("out.tif").shape == (*SCAN.shape, 3)


def test_a_batch_keeps_each_format_and_makes_captures_of_dicom(tmp_path, expected):
    dicom.save(tmp_path / "in/series", dicom.slices(SCAN))
    save_nifti(tmp_path / "in/a.nii.gz", SCAN)
    for status in ("done", "unchanged"):
        reports = whe.process_many(tmp_path / "in", tmp_path / "out", preset="ct-colour")
        assert [report.status for report in reports] == [status] * 2
    assert all(np.array_equal(voxels(report.target), expected) for report in reports)
    again = whe.process_many(tmp_path / "out", tmp_path / "twice", preset="ct", format="nifti")
    assert {report.role for report in again} == {"not CT"}


def recoded(image, way):
    """As an archive may store it."""
    if way.startswith("YBR"):
        ybr = convert_color_space(image.pixel_array, "RGB", "YBR_FULL")
        pairs = ybr.reshape(-1, 6)[:, [0, 3, 1, 2]]
        image.PixelData, image.PhotometricInterpretation = (pairs if "422" in way else ybr).tobytes(), way
    elif way == "planes":
        image.PixelData, image.PlanarConfiguration = np.moveaxis(image.pixel_array, 2, 0).tobytes(), 1
    elif way == "RLE":
        image.compress(uid.RLELossless, encoding_plugin="pydicom")
    elif way in CODECS:
        syntax, space, encode = CODECS[way]
        image.PixelData = encapsulate([encode(image.pixel_array)])
        image.file_meta.TransferSyntaxUID, image.PhotometricInterpretation = syntax, space
        image["PixelData"].is_undefined_length = True
    else:
        for keyword in way.split():
            delattr(image, keyword)
    return image


CODECS = {
    "JPEG 2000": (uid.JPEG2000Lossless, "YBR_RCT", partial(imagecodecs.jpeg2k_encode, codecformat="J2K", mct=True)),
    "JPEG-LS": (uid.JPEGLSLossless, "RGB", imagecodecs.jpegls_encode),
    "JPEG": (uid.JPEGBaseline8Bit, "YBR_FULL_422", partial(imagecodecs.jpeg8_encode, level=98, subsampling="422")),
    "JPEG Lossless": (uid.JPEGLosslessSV1, "RGB", partial(imagecodecs.jpeg8_encode, lossless=True, predictor=1)),
}


@pytest.mark.parametrize(
    "way",
    [
        "planes",
        "RLE",
        "YBR_FULL",
        "YBR_FULL_422",
        *CODECS,
        "ImageComments SeriesDescription",
        "ImageComments SoftwareVersions",
    ],
)
def test_our_colour_dicom_is_read_after_an_archive_has_recoded_it(tmp_path, way):
    whe.process(
        dicom.save(tmp_path / "a", dicom.slices(torso())), tmp_path / "b", preset="ct2-colour", format="dicom-capture"
    )
    expected, files = voxels(tmp_path / "b"), sorted((tmp_path / "b").iterdir())
    for file in files:
        recoded(pydicom.dcmread(file), way).save_as(file)
    found = voxels(tmp_path / "b")
    assert rms(found, expected) <= (5 if way in ("JPEG", "YBR_FULL_422") else 1 if way == "YBR_FULL" else 0)
    if way in ("planes", "YBR_FULL", "YBR_FULL_422"):
        assert np.array_equal(found[0], pydicom.dcmread(files[0]).pixel_array)
