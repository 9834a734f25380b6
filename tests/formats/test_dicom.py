import json
import zipfile
import zlib

import imagecodecs
import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid
from pydicom.encaps import encapsulate
from pydicom.fileset import FileSet

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import HU, LPS, contents, ct, nifti_values, torso, voxels

VALUES = ct()
AFFINE = LPS[:, [2, 1, 0, 3]]
UNEVEN = [0, 2.5, 5, 7.5, 15, 22.5]


def opened(tmp_path, datasets, **options):
    return whe.open_volume(dicom.save(tmp_path / "scan", datasets), **options)


def mapped(folder, datasets, syntax=None):
    whe.process(dicom.save(folder / "scan", datasets, syntax), folder / "out.nii.gz")
    return contents(folder / "out.nii.gz")


def padded(value):
    y, x = np.ogrid[-1:1:24j, -1:1:20j]
    return np.where(x**2 + y**2 < 1.2, VALUES, value)


def test_order_and_spacing_come_from_positions(tmp_path):
    datasets = dicom.slices(VALUES, SpacingBetweenSlices=-7)
    for ds, number in zip(datasets, [3, 1, 6, 2, 5, 4], strict=True):
        ds.InstanceNumber, ds.AcquisitionNumber, ds.Exposure = number, number % 2, 10 * number
    volume = opened(tmp_path, [datasets[i] for i in (4, 0, 5, 2, 1, 3)])
    assert np.array_equal(volume.data.compute(), VALUES)
    assert np.allclose(volume.affine, AFFINE)


@pytest.mark.parametrize("tag", [None, 20, -20])
def test_tilt_comes_from_positions(tmp_path, tag):
    cos, sin = 0.939693, 0.34202
    datasets = dicom.slices(
        VALUES, ImageOrientationPatient=[1, 0, 0, 0, cos, -sin], GantryDetectorTilt=tag, PixelSpacing=[0.5, 0.8]
    )
    corner = opened(tmp_path, datasets).affine @ [5, 23, 19, 1]
    assert corner[:3] == pytest.approx([10 - 19 * 0.8, 20 - 23 * 0.5 * cos, -17.5 - 23 * 0.5 * sin])


def test_rounded_positions_are_tolerated(tmp_path):
    volume = opened(tmp_path, dicom.slices(VALUES, (0.625 * np.arange(6)).round(1)), uneven="fail")
    assert np.array_equal(volume.data.compute(), VALUES)


@pytest.mark.parametrize("heights", [UNEVEN, [0, 2.5, 5, 10, 12.5, 15]])
def test_uneven_gaps_are_resampled_or_refused(tmp_path, cli, caplog, heights):
    volume = opened(tmp_path, dicom.slices(VALUES, heights))
    even = np.arange(0, heights[-1] + 1, 2.5)
    assert np.allclose(
        volume.data.compute(), np.apply_along_axis(lambda line: np.interp(even, heights, line), 0, VALUES), atol=0.2
    )
    assert volume.spacing[0] == pytest.approx(2.5)
    assert [record.levelname for record in caplog.records if "resampled" in record.getMessage()] == ["WARNING"]
    assert "resampled 6 slices" in cli("map", tmp_path / "scan", tmp_path / "a.zarr").err
    assert "uneven or missing" in cli("map", tmp_path / "scan", tmp_path / "b.zarr", "--uneven", "fail", code=2).err
    cli("map", tmp_path / "scan", tmp_path / "derived", "--format", "dicom")
    assert [
        pydicom.dcmread(file).ImagePositionPatient[2] for file in sorted((tmp_path / "derived").iterdir())
    ] == heights


def test_slices_off_a_straight_line_are_refused(tmp_path):
    datasets = dicom.slices(VALUES)
    datasets[3].ImagePositionPatient[0] += 4
    with pytest.raises(whe.WheError, match="aside of a straight line"):
        opened(tmp_path, datasets)


def test_a_repeated_slice_is_dropped_only_if_its_pixels_match(tmp_path):
    volume = opened(tmp_path, dicom.slices(VALUES) + dicom.slices(VALUES)[2:3])
    assert np.array_equal(volume.data.compute(), VALUES)
    assert "Dropped 1 repeated slice." in volume.notes
    with pytest.raises(whe.WheError, match="at one position, but differ"):
        opened(tmp_path, dicom.slices(VALUES) + dicom.slices(VALUES + 1)[2:3])


def test_phases_at_the_same_positions_are_chosen_like_series(tmp_path):
    datasets = dicom.slices(VALUES, AcquisitionNumber=1) + dicom.slices(VALUES + 9, AcquisitionNumber=2)
    with pytest.raises(whe.WheError, match=r"2\.1 .*2\.2 .*--series"):
        opened(tmp_path, datasets)
    assert np.array_equal(voxels(tmp_path / "scan", series="2.2"), VALUES + 9)


def test_strays_are_left_out_and_said(tmp_path):
    report = dicom.dataset(VALUES[0], (1, 1, 1), 9, SOPClassUID=uid.BasicTextSRStorage, Rows=None)
    del report.PixelData
    strays = [
        dicom.dataset(VALUES[0], (0, 0, 0), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]),
        dicom.dataset(VALUES[0], (0, 0, 1), ImageOrientationPatient=[0, 1, 0, 0, 0, -1]),
        dicom.dataset(VALUES[0], (0, 0, 2), 7, SamplesPerPixel=3, PhotometricInterpretation="RGB"),
        report,
    ]
    folder = dicom.save(tmp_path / "deep" / "er", strays + dicom.slices(VALUES), name="IM{}")
    (folder / "README.txt").write_text("Exported by a PACS")
    (folder / "._IM1").write_bytes(b"\0\5\26\7")
    volume = whe.open_volume(tmp_path)
    assert np.array_equal(volume.data.compute(), VALUES)
    assert all(
        word in " ".join(volume.notes) for word in ("localizer", "another plane", "colour", "report", "not DICOM")
    )


def test_several_series_are_listed_and_chosen(tmp_path, cli):
    dicom.save(tmp_path / "scan", dicom.slices(VALUES) + dicom.slices(VALUES[:3] + 5, series=3))
    message = cli("map", tmp_path / "scan", tmp_path / "a.nii", code=2).err
    assert '2 "Series 2" (6 slices), 3 "Series 3" (3 slices). Choose one with --series.' in message
    assert [each["series"] for each in json.loads(cli("info", tmp_path / "scan", "--json").out)["series"]] == ["2", "3"]
    for choice in (3, "1.2.826.0.1.7.3"):
        assert np.array_equal(voxels(tmp_path / "scan", series=choice), VALUES[:3] + 5)
    assert "no series 8" in cli("info", tmp_path / "scan", "--series", "8", code=2).err


def test_each_slice_has_its_own_rescaling(tmp_path):
    datasets = dicom.slices(VALUES)
    for z, ds in enumerate(datasets):
        ds.RescaleSlope, ds.RescaleIntercept = 1 + z / 4, -0.5 * z
    z = np.arange(6)[:, None, None]
    assert np.array_equal(opened(tmp_path, datasets).data.compute(), VALUES * (1 + z / 4) - 0.5 * z)


@pytest.mark.parametrize("syntax", [None, *dicom.RECODED])
def test_twelve_signed_bits(tmp_path, syntax):
    stored = VALUES if syntax else VALUES & 0x0FFF | 0x5000
    folder = dicom.save(tmp_path, dicom.slices(stored, BitsStored=12, HighBit=11), syntax)
    assert np.array_equal(voxels(folder), VALUES)


@pytest.mark.parametrize("heights", [None, UNEVEN])
@pytest.mark.parametrize(
    ("stored", "tags"),
    [
        (padded(-1500), {"PixelPaddingValue": -1500}),
        (padded(-2048), {}),
        (padded(-3024), {"PixelPaddingValue": 40}),
        (padded(4000), {"PixelPaddingValue": 4000}),
        ((padded(-3024) + 1024).view(np.uint16), {"RescaleIntercept": -1024}),
        ((padded(-3024) + 1024).view(np.uint16), {"RescaleIntercept": -1024, "BitsStored": 12, "HighBit": 11}),
    ],
    ids=["declared", "undeclared", "wrongly-declared", "bright", "63536", "63536-in-12-bits"],
)
def test_padding_looks_like_air(tmp_path, stored, tags, heights):
    clean = mapped(tmp_path / "clean", dicom.slices(padded(-1024), heights))
    assert mapped(tmp_path, dicom.slices(stored, heights, **tags)) == clean


@pytest.mark.parametrize("heights", [None, UNEVEN])
def test_outliers_change_nothing(tmp_path, heights):
    usual, extreme = VALUES.copy(), VALUES.copy()
    usual[4, 8:14, 8:14], usual[3, 9, 9] = 3071, -1024
    extreme[4, 8:14, 8:14], extreme[3, 9, 9] = 30000, -9758
    assert mapped(tmp_path / "a", dicom.slices(usual, heights)) == mapped(
        tmp_path / "b", dicom.slices(extreme, heights)
    )


@pytest.mark.parametrize("syntax", dicom.SYNTAXES)
def test_lossless_syntaxes_give_the_same_bytes(tmp_path, syntax):
    assert mapped(tmp_path / "a", dicom.slices(VALUES), syntax) == mapped(tmp_path / "b", dicom.slices(VALUES))


def test_twelve_bit_lossy_jpeg_in_several_fragments(tmp_path):
    stored = (VALUES + 1024).astype(np.uint16)
    ds = dicom.dataset(stored, (0, 0, 0), NumberOfFrames=6, BitsStored=12, HighBit=11, RescaleIntercept=-1024)
    frames = [imagecodecs.jpeg8_encode(plane, 100, bitspersample=12) for plane in stored]
    ds.PixelData, ds.file_meta.TransferSyntaxUID = encapsulate(frames, 3, has_bot=False), uid.JPEGExtended12Bit
    assert np.abs(opened(tmp_path, [ds]).data.compute() - VALUES).max() <= 2


def test_an_undecodable_syntax_is_named(tmp_path):
    ds = dicom.slices(VALUES)[0]
    ds.PixelData, ds.file_meta.TransferSyntaxUID = encapsulate([b"film"]), uid.MPEG2MPML
    with pytest.raises(whe.WheError, match=r"MPEG2 Main Profile.*gdcmconv"):
        opened(tmp_path, [ds])


def test_monochrome1_is_shown_the_right_way_round(tmp_path):
    folder = dicom.save(tmp_path / "scan", dicom.slices(2047 - VALUES, PhotometricInterpretation="MONOCHROME1"))
    whe.convert(folder, tmp_path / "copy.zarr")
    for number, source in enumerate((folder, tmp_path / "copy.zarr")):
        whe.process(source, tmp_path / f"{number}.nii", dtype="float32", levels=4096)
        expected = whe.tone_map(VALUES, dtype="float32", levels=4096, value_range=HU)
        assert np.abs(nifti_values(tmp_path / f"{number}.nii") - expected).max() < 1e-4


def test_frames_in_a_plain_ct_file(tmp_path):
    volume = opened(tmp_path, [dicom.dataset(VALUES, (-10, -20, -30), NumberOfFrames=6, SpacingBetweenSlices=2.5)])
    assert np.array_equal(volume.data.compute(), VALUES)
    assert np.allclose(volume.affine, AFFINE)


@pytest.mark.parametrize(("meta", "implicit"), [(True, False), (False, False), (False, True)])
def test_no_extension_preamble_or_meta(tmp_path, meta, implicit):
    for number, ds in enumerate(dicom.slices(VALUES)):
        if not meta:
            del ds.file_meta
        ds.save_as(tmp_path / str(number), implicit_vr=implicit, little_endian=True)
    assert np.array_equal(voxels(tmp_path), VALUES)


def test_a_dicomdir_export(tmp_path):
    export = FileSet()
    for ds in dicom.slices(VALUES, StudyDate="20200101", StudyTime="1200", StudyID="1", InstanceNumber=1):
        export.add(ds)
    export.write(tmp_path)
    assert np.array_equal(voxels(tmp_path), VALUES)
    assert np.array_equal(voxels(tmp_path / "DICOMDIR"), VALUES)


@pytest.mark.parametrize("length", [0, 60, 131, 140, 400, 700, 1200])
def test_a_cut_last_slice_is_never_dropped_quietly(tmp_path, length):
    folder = dicom.save(tmp_path, dicom.slices(VALUES), name="IM{}")
    (folder / "IM5").write_bytes((folder / "IM5").read_bytes()[:length])
    with pytest.raises(whe.WheError, match="IM5 is damaged"):
        whe.open_volume(folder)


@pytest.mark.parametrize("claim", [{"Rows": 16000, "Columns": 16000}, {"Rows": 12}, {"NumberOfFrames": 10**9}])
@pytest.mark.parametrize("syntax", [None, "rle", "jpeg-2000"])
def test_a_header_that_disagrees_with_its_pixels_is_refused(tmp_path, claim, syntax):
    path = dicom.save(tmp_path, dicom.slices(VALUES[:1]), syntax) / "0.dcm"
    ds = pydicom.dcmread(path)
    ds.update(claim)
    ds.save_as(path)
    with pytest.raises(whe.WheError, match=r"0\.dcm (is damaged|claims)"):
        voxels(path)


@pytest.mark.parametrize(
    ("name", "megabytes", "message"), [("../a", 0, "leaves"), ("/a", 0, "leaves"), ("a", 300, "inflate")]
)
def test_hostile_zips_are_refused(tmp_path, name, megabytes, message):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(name, bytes(megabytes << 20))
    with pytest.raises(whe.WheError, match=message):
        whe.open_volume(tmp_path / "a.zip")


def test_a_deflated_file_that_inflates_absurdly_is_refused(tmp_path):
    path = dicom.save(tmp_path, dicom.slices(VALUES[:1]), "deflated") / "0.dcm"
    meta = path.read_bytes()[: 144 + pydicom.dcmread(path).file_meta.FileMetaInformationGroupLength]
    path.write_bytes(meta + zlib.compress(bytes(300 << 20), 1, -15))
    with pytest.raises(whe.WheError, match="inflates absurdly"):
        whe.open_volume(path)


def test_convert_equals_simpleitk(data, tmp_path):
    folder = data / "dicom/abdomen"
    expected = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))
    whe.convert(folder, tmp_path / "a.nii.gz")
    whe.process(folder, tmp_path / "b.nii.gz")
    assert np.array_equal(nifti_values(tmp_path / "a.nii.gz"), sitk.GetArrayFromImage(expected))
    for name in ("a.nii.gz", "b.nii.gz"):
        image = sitk.ReadImage(tmp_path / name)
        for fact in ("GetSize", "GetOrigin", "GetSpacing", "GetDirection"):
            assert getattr(image, fact)() == pytest.approx(getattr(expected, fact)(), abs=1e-4)


def test_real_tilted_slices_lie_where_their_headers_say(data, tmp_path):
    headers = [pydicom.dcmread(file) for file in sorted((data / "dicom/head-tilted-uneven").iterdir())[:10]]
    whe.convert(dicom.save(tmp_path / "even", headers), tmp_path / "a.nii", uneven="fail")
    affine = nib.load(tmp_path / "a.nii").affine
    for z, ds in enumerate(headers):
        across, down = np.reshape(ds.ImageOrientationPatient, (2, 3))
        corner = ds.ImagePositionPatient + 511 * (across * ds.PixelSpacing[1] + down * ds.PixelSpacing[0])
        assert np.linalg.norm((affine @ [511, 511, z, 1])[:3] * [-1, -1, 1] - corner) < 0.01


def unit_mapping(code):
    mapping, unit = pydicom.Dataset(), pydicom.Dataset()
    unit.CodeValue, mapping.MeasurementUnitsCodeSequence = code, [unit]
    return {"RescaleType": "US", "RealWorldValueMappingSequence": [mapping]}


@pytest.mark.parametrize(
    ("tags", "said"),
    [
        ({"RescaleType": "mg/cm3"}, "rescale type mg/cm3"),
        ({"RescaleType": "100ug/cm^3"}, "rescale type 100ug/cm^3"),
        ({"RescaleType": "MGML"}, "rescale type MGML"),
        (unit_mapping("mg/mL"), "unit mg/mL"),
        ({"ImageType": ["DERIVED", "SECONDARY", "AXIAL", "MAT_SPECIFIC"]}, "image type MAT_SPECIFIC"),
        *(({"RescaleType": each}, None) for each in ("HU", "US", "Hounsfield Units", "HU_MOD")),
        (unit_mapping("[hnsf'U]"), None),
    ],
    ids=str,
)
def test_a_header_that_denies_hu_is_quoted(tmp_path, cli, tags, said):
    """A map of water has air at 0 and tissue at 1000, like HU + 1000."""
    source = dicom.save(tmp_path / "a", dicom.slices(torso() + 1000, **tags))
    printed = cli("map", source, tmp_path / "b.nii", "--preset", "ct2").err
    assert f"not HU: it has the {said}." in printed if said else "not HU" not in printed
