import subprocess

import imagecodecs
import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid
from pydicom.encaps import encapsulate

import whe_dask as whe
from tests.conftest import program
from tests.support import dicom
from tests.support.scans import SPACING, contents, ct, save_nifti, torso, voxels
from whe_dask.config import presets


def tool(name, *arguments):
    done = subprocess.run([program(name), *arguments], capture_output=True, text=True)
    return done.stdout + done.stderr


def errors(file):
    report = tool("dciodvfy", file)
    assert "CTImage" in report or "SCImage" in report
    return {line for line in report.splitlines() if line.startswith("Error")}


def series(folder):
    return sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))


@pytest.mark.parametrize(("name", "number"), [("abdomen", None), ("head-tilted-uneven", None), ("mixed-folder", 201)])
@pytest.mark.parametrize("format", ["dicom", "dicom-capture"])
def test_dciodvfy_finds_no_new_error(data, tmp_path, name, number, format):
    whe.process(data / "dicom" / name, tmp_path / "out", format=format, series=number)
    source = sorted((data / "dicom" / name).iterdir())[1]
    assert errors(tmp_path / "out/000001.dcm") <= errors(source)


def test_other_readers_find_the_sources_geometry(data, tmp_path):
    source = data / "dicom/abdomen"
    whe.process(source, tmp_path / "out", format="dicom")
    for fact in ("GetSize", "GetOrigin", "GetSpacing", "GetDirection"):
        assert getattr(series(tmp_path / "out"), fact)() == pytest.approx(getattr(series(source), fact)())
    for name, folder in (("a", source), ("b", tmp_path / "out")):
        tool("dcm2niix", "-o", tmp_path, "-f", name, folder)
    assert np.allclose(nib.load(tmp_path / "a.nii").affine, nib.load(tmp_path / "b.nii").affine, atol=1e-4)


@pytest.mark.parametrize("multiframe", [False, True])
def test_it_is_a_new_series_in_the_same_study(tmp_path, multiframe):
    tags = {"SpecificCharacterSet": "ISO_IR 192", "PatientName": "Tëst^測試", "PixelPaddingValue": -2000}
    sources = [dicom.enhanced(ct())] if multiframe else dicom.slices(ct(), **tags)
    whe.process(dicom.save(tmp_path / "scan", sources), tmp_path / "out", format="dicom")
    files = sorted((tmp_path / "out").iterdir())
    derived, source = [pydicom.dcmread(file) for file in files], sources[0]
    assert np.array_equal([ds.pixel_array for ds in derived], whe.tone_map(ct(), spacing=SPACING))
    assert len({ds.SOPInstanceUID for ds in (*derived, *sources)}) == 6 + len(sources)
    for keyword in ("StudyInstanceUID", "FrameOfReferenceUID", "PatientName", "PatientID"):
        assert derived[0][keyword].value == source[keyword].value
    assert derived[0].SeriesInstanceUID == derived[5].SeriesInstanceUID != source.SeriesInstanceUID
    assert (derived[0].ImageType[:2], derived[0].RescaleType) == (["DERIVED", "SECONDARY"], "US")
    assert "not HU" in derived[0].SeriesDescription
    assert "PixelPaddingValue" not in derived[0]
    assert errors(files[0]) == set()


def test_uids_repeat_only_with_the_pixels(tmp_path):
    folder = dicom.save(tmp_path / "scan", dicom.slices(ct()))
    runs = {"a": {}, "b": {}, "c": {"clip_limit": 3}, "d": {"mask": ct() > 0}, "e": {"mask": ct() > 50}}
    for name, options in runs.items():
        whe.process(folder, tmp_path / name, format="dicom", **options)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    assert len({pydicom.dcmread(tmp_path / name / "000001.dcm").SOPInstanceUID for name in runs}) == 4


def test_it_needs_a_dicom_source_and_integers(tmp_path):
    with pytest.raises(whe.WheError, match="needs a DICOM source"):
        whe.process(save_nifti(tmp_path / "a.nii", ct()), tmp_path / "out", format="dicom")
    with pytest.raises(whe.WheError, match="not float32"):
        whe.process(
            dicom.save(tmp_path / "scan", dicom.slices(ct())), tmp_path / "out", format="dicom", dtype="float32"
        )


def derived(tmp_path, datasets, name="out", **options):
    whe.process(dicom.save(tmp_path / "scan", datasets), tmp_path / name, format="dicom", **options)
    return [pydicom.dcmread(file) for file in sorted((tmp_path / name).iterdir())]


def test_phases_of_one_series_share_no_uid(tmp_path):
    phases = dicom.slices(ct(), AcquisitionNumber=1) + dicom.slices(ct(seed=1), AcquisitionNumber=2)
    first, second = (derived(tmp_path, phases, key, series=key) for key in ("2.1", "2.2"))
    assert len({ds.SOPInstanceUID for ds in first + second}) == 12
    assert first[0].SeriesInstanceUID != second[0].SeriesInstanceUID
    assert (first[0].AcquisitionNumber, second[0].AcquisitionNumber) == (1, 2)


def test_dates_localizers_and_nested_private_tags(tmp_path):
    other = pydicom.Dataset()
    other.PatientID = "OTHER"
    other.private_block(0x0011, "MAKER", create=True).add_new(1, "LO", "PRIVATE")
    tags = {"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"], "OtherPatientIDsSequence": [other]}
    (ds,) = derived(tmp_path, dicom.slices(ct()[:1], StudyDate="20200102", StudyTime="030405", **tags))
    assert (ds.ImageType[2], ds.SeriesDate, ds.ContentDate, ds.ContentTime) == (
        "LOCALIZER",
        "20200102",
        "20200102",
        "030405",
    )
    assert ds.OtherPatientIDsSequence[0].PatientID == "OTHER"
    assert not any(element.is_private for element in ds.iterall())


@pytest.mark.parametrize(
    ("syntax", "encode", "lossy"),
    [
        (uid.JPEGExtended12Bit, lambda v: imagecodecs.jpeg8_encode(v, 90, bitspersample=12), "01"),
        (uid.JPEG2000, lambda v: imagecodecs.jpeg2k_encode(v, 60, codecformat="j2k", reversible=False), "01"),
        (uid.JPEG2000, lambda v: imagecodecs.jpeg2k_encode(v, codecformat="j2k", reversible=True), None),
        (uid.JPEGLSNearLossless, lambda v: imagecodecs.jpegls_encode(v, 2), "01"),
    ],
)
def test_a_loss_that_the_source_did_not_flag_is_flagged(tmp_path, syntax, encode, lossy):
    stored = (ct()[:1] + 1024).astype(np.uint16)
    (ds,) = dicom.slices(stored, BitsStored=12, HighBit=11, RescaleIntercept=-1024)
    ds.PixelData, ds.file_meta.TransferSyntaxUID = encapsulate([encode(stored[0])]), syntax
    assert derived(tmp_path, [ds])[0].get("LossyImageCompression") == lossy
    assert errors(tmp_path / "out/000001.dcm") == set()


def test_a_capture_claims_no_hu_and_keeps_the_geometry(tmp_path):
    source = dicom.save(tmp_path / "a", dicom.slices(ct()))
    assert "dicom-capture" in " ".join(whe.process(source, tmp_path / "ct", format="dicom").notes)
    assert not whe.process(source, tmp_path / "ot", format="dicom-capture").notes
    plain, capture = (pydicom.dcmread(tmp_path / name / "000001.dcm") for name in ("ct", "ot"))
    assert (capture.Modality, capture.SOPClassUID.name) == ("OT", "Secondary Capture Image Storage")
    assert capture.FrameOfReferenceUID == pydicom.dcmread(source / "0.dcm").FrameOfReferenceUID
    assert capture.SeriesInstanceUID != plain.SeriesInstanceUID and capture.SOPInstanceUID != plain.SOPInstanceUID
    assert np.allclose(whe.open_volume(tmp_path / "ot").affine, whe.open_volume(source).affine)


@pytest.mark.parametrize("format", ["dicom", "dicom-capture"])
def test_series_are_told_apart_and_images_keep_their_numbers(tmp_path, format):
    sources = dicom.slices(torso(), LongitudinalTemporalInformationModified="REMOVED", StudyDate="", StudyTime="")
    for number, ds in enumerate(sources):
        ds.InstanceNumber, ds.SliceLocation = 90 - 2 * number, number / 4
    source, series = dicom.save(tmp_path / "a", sources), []
    names = [name for name in presets() if format == "dicom-capture" or "colour" not in name]
    for number, options in enumerate([*({"preset": name} for name in names), {}, {"strength": 2}, {"mask": "body"}]):
        whe.process(source, tmp_path / str(number), format=format, **options)
        series.append([pydicom.dcmread(file) for file in (tmp_path / str(number)).iterdir()])
    for keyword in ("SeriesNumber", "SeriesDescription"):
        assert len({images[0].get(keyword) for images in series}) == len(series)
    kept = ["SliceLocation", "LongitudinalTemporalInformationModified", *["InstanceNumber"] * (format == "dicom")]
    ours, theirs = (
        {ds.ImagePositionPatient[2]: [ds.get(keyword) for keyword in kept] for ds in images}
        for images in (series[0], sources)
    )
    assert ours == theirs
    assert not any(
        element.value for element in series[0][0] if element.VR in ("DA", "TM", "DT") and element.tag.group == 8
    )


@pytest.mark.parametrize("preset", ["ct2", "ct2-colour"])
def test_a_capture_is_numbered_by_position(tmp_path, preset):
    """SimpleITK 2.4 and 2.5 order it by those numbers, and 2.3 needs the nominal spacing."""
    slices = dicom.slices(torso())
    for number, each in enumerate(slices):
        each.InstanceNumber = 90 - number
    whe.process(dicom.save(tmp_path / "a", slices), tmp_path / "b", format="dicom-capture", preset=preset)
    written = sorted(map(pydicom.dcmread, (tmp_path / "b").iterdir()), key=lambda each: each.InstanceNumber)
    for own, source in zip(written, slices, strict=True):  # Viewers scroll two series together by these.
        assert (own.ImagePositionPatient, own.FrameOfReferenceUID) == (
            source.ImagePositionPatient,
            source.FrameOfReferenceUID,
        )
        assert own.NominalScannedPixelSpacing == source.PixelSpacing
    read, source = (sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / n))) for n in "ba")
    assert np.array_equal(sitk.GetArrayFromImage(read), voxels(tmp_path / "b"))
    assert read.GetSpacing()[:2] == source.GetSpacing()[:2]
    if sitk.Version.ITKVersionString() >= "5.4":  # Earlier ones ignore the position of a Secondary Capture.
        assert (read.GetOrigin(), read.GetDirection()) == (source.GetOrigin(), source.GetDirection())
        assert read.GetSpacing() == source.GetSpacing()
