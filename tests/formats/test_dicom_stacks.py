"""Which images make a stack, and where its spacing comes from."""

import json

import imagecodecs
import numpy as np
import pytest
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.encaps import encapsulate

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import ct, voxels

VALUES = ct()
HEIGHTS = 2.5 * np.arange(6)


def saved(tmp_path, datasets):
    for number, ds in enumerate(datasets, 1):
        ds.InstanceNumber, ds.SOPInstanceUID = number, f"1.2.3.{number}"
    return dicom.save(tmp_path / "scan", datasets)


def listed(cli, folder):
    return [(each["series"], each["shape"][0]) for each in json.loads(cli("info", folder, "--json").out)["series"]]


def energy(kev):
    item = Dataset()
    item.MonoenergeticEnergyEquivalent = kev
    return [item]


@pytest.mark.parametrize("shift", [0, 1.25, 7.5, 8.1])
@pytest.mark.parametrize(
    ("keyword", "labels"),
    [
        ("AcquisitionNumber", (9, 10)),
        ("TemporalPositionIdentifier", (1, 2)),
        ("NominalPercentageOfCardiacPhase", (0, 70)),
        ("NominalPercentageOfRespiratoryPhase", (5, 50)),
        ("TriggerTime", (80, 400)),
        ("AcquisitionTime", ("101500", "101530.5")),
        ("KVP", (80, 140)),
        ("MultienergyCTCharacteristicsSequence", (energy(40), energy(100))),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_passes_that_overlap_are_series_whatever_tells_them_apart(tmp_path, cli, keyword, labels, shift):
    passes = [dicom.slices(VALUES + 9 * n, HEIGHTS + shift * n, **{keyword: labels[n]}) for n in (1, 0)]
    folder = saved(tmp_path, passes[0] + passes[1])
    assert listed(cli, folder) == [("2.1", 6), ("2.2", 6)]
    assert np.array_equal(voxels(folder, series="2.2"), VALUES + 9)


@pytest.mark.parametrize(("shift", "by_place"), [(0, False), (0, True), (1.25, False), (5, False)])
def test_a_time_for_each_slice_tells_phases_apart(tmp_path, cli, shift, by_place):
    passes = [dicom.slices(VALUES + 9 * n, HEIGHTS + shift * n) for n in range(2)]
    for n, own in enumerate(passes):
        for z, ds in enumerate(own):
            ds.AcquisitionTime = f"1015{2 * z + n if by_place else 6 * n + z:02d}"
    folder = saved(tmp_path, passes[0] + passes[1])
    assert listed(cli, folder) == [("2.1", 6), ("2.2", 6)]
    assert np.array_equal(voxels(folder, series="2.2"), VALUES + 9)


def test_the_plain_number_still_gives_the_merged_stack_with_a_warning(tmp_path):
    passes = [dicom.slices(VALUES + 9 * n, HEIGHTS + 1.25 * n, AcquisitionNumber=n) for n in range(2)]
    volume = whe.open_volume(saved(tmp_path, passes[0] + passes[1]), series=2)
    assert np.array_equal(volume.data.compute()[1::2], VALUES + 9)
    assert "merges 2" in volume.notes[0]


def test_two_phases_of_two_steps_each(tmp_path, cli):
    parts = [dicom.slices(VALUES + n, HEIGHTS + 15 * (n % 2), AcquisitionNumber=n + 1) for n in range(4)]
    folder = saved(tmp_path, [ds for part in parts for ds in part])
    assert listed(cli, folder) == [("2.1", 12), ("2.2", 12)]
    assert np.array_equal(voxels(folder, series="2.2"), np.concatenate([VALUES + 2, VALUES + 3]))


def test_passes_that_share_a_slice_are_one_and_can_still_be_chosen(tmp_path):
    passes = [dicom.slices(VALUES + 9 * n, HEIGHTS + 12.5 * n, AcquisitionNumber=n + 1) for n in range(2)]
    volume = whe.open_volume(saved(tmp_path, passes[0] + passes[1]))
    assert np.array_equal(volume.data.compute(), np.concatenate([VALUES, VALUES[1:] + 9]))
    assert "Joined 2" in volume.notes[0]
    assert np.array_equal(voxels(tmp_path / "scan", series="2.2"), VALUES + 9)


def test_a_series_uid_for_each_slice(tmp_path):
    datasets = dicom.slices(VALUES)
    for z, ds in enumerate(datasets):
        ds.SeriesInstanceUID = f"1.2.9.{7 * z % 6 + 1}"
    volume = whe.open_volume(saved(tmp_path, datasets))
    assert np.array_equal(volume.data.compute(), VALUES)
    assert "series UID of its own" in volume.notes[0]
    assert np.array_equal(voxels(tmp_path / "scan", series="1.2.9.3"), VALUES[2:3])


def test_one_position_for_all_is_said(tmp_path):
    with pytest.raises(whe.WheError, match=r"All 6 images .* share one position"):
        whe.open_volume(saved(tmp_path, dicom.slices(VALUES, [0] * 6)))


@pytest.mark.parametrize(("gap", "digits"), [(0.0105, 2), (0.006, 2), (0.25, 1), (1.5, 0)])
@pytest.mark.parametrize("sign", [1, -1])
def test_coarsely_rounded_positions(tmp_path, gap, digits, sign):
    values = ct((24, 8, 8))
    volume = whe.open_volume(
        saved(tmp_path, dicom.slices(values, (sign * gap * np.arange(24)).round(digits), SliceThickness=gap))
    )
    assert np.array_equal(volume.data.compute(), values[::sign])
    assert volume.spacing[0] == pytest.approx(gap)


def test_a_missing_slice_is_not_taken_for_rounding(tmp_path):
    assert whe.open_volume(saved(tmp_path, dicom.slices(VALUES, [0, 1, 2, 4, 5, 6], SliceThickness=1))).shape[0] == 7


@pytest.mark.parametrize(("stated", "gap"), [(4, 2.5), (3, 2), (2, 1.5), (1, 5), (0, 1)])
def test_sources_of_the_gap_in_order_of_trust(tmp_path, stated, gap):
    datasets = dicom.slices(VALUES, ImageOrientationPatient=None, SpacingBetweenSlices=1.5)
    for z, ds in enumerate(datasets):
        ds.SliceLocation = -2 * z
        for keyword in ("SliceThickness", "SpacingBetweenSlices", "SliceLocation", "ImagePositionPatient")[stated:]:
            delattr(ds, keyword)
    volume = whe.open_volume(saved(tmp_path, datasets))
    assert np.array_equal(volume.data.compute(), VALUES)
    assert volume.spacing == pytest.approx((gap, 0.75, 0.75))
    assert any("guess" in note for note in volume.notes) == (stated < 2)


def test_frames_without_a_position(tmp_path):
    ds = dicom.dataset(VALUES, (0, 0, 0), NumberOfFrames=6, SpacingBetweenSlices=0.3, ImagePositionPatient=None)
    assert whe.open_volume(saved(tmp_path, [ds])).spacing[0] == pytest.approx(0.3)


@pytest.mark.parametrize("bits", [12, 13])
def test_a_codestream_with_fewer_bits_than_the_header(tmp_path, bits):
    ds = dicom.slices(VALUES)[0]
    coded = imagecodecs.jpeg2k_encode(
        (VALUES[0] % 2**bits).astype("u2"), codecformat="j2k", bitspersample=bits, reversible=True
    )
    ds.PixelData, ds.file_meta.TransferSyntaxUID = encapsulate([coded]), uid.JPEG2000Lossless
    assert np.array_equal(voxels(saved(tmp_path, [ds]))[0], VALUES[0])


def annotations():
    dose = dicom.dataset(
        VALUES + 1024, (0, 0, 0), 9, SOPClassUID=uid.RTDoseStorage, Modality="RTDOSE", NumberOfFrames=6
    )
    tags = {
        "SOPClassUID": uid.SegmentationStorage,
        "Modality": "SEG",
        "BitsAllocated": 1,
        "BitsStored": 1,
        "HighBit": 0,
    }
    outlines = dicom.dataset(
        VALUES[0], (0, 0, 0), 8, SOPClassUID=uid.RTStructureSetStorage, Modality="RTSTRUCT", Rows=None
    )
    del outlines.PixelData
    return [dose, dicom.dataset(VALUES[0], (0, 0, 0), 7, **tags), outlines]


def test_doses_segmentations_and_structure_sets_are_no_scans(tmp_path, cli):
    folder = saved(tmp_path, dicom.slices(VALUES) + annotations())
    assert np.array_equal(voxels(folder), VALUES)
    assert all(modality in cli("info", folder).out for modality in ("CT", "RTDOSE", "SEG", "RTSTRUCT"))
    reports = whe.process_many(folder, tmp_path / "out")
    assert [report.status for report in reports] == ["done", "skipped", "skipped", "skipped"]
    assert all(
        word in report.cause for word, report in zip(("segmentation", "dose", "structure"), reports[1:], strict=True)
    )


def test_convert_widens_only_if_a_late_slice_needs_it(tmp_path):
    stored = np.tile((VALUES + 1024).astype("u2"), (8, 6, 6))
    for peak, dtype in ((3000, "int16"), (40000, "int32")):
        stored[-1, 5, 5] = peak
        whe.convert(
            dicom.save(tmp_path / "scan", dicom.slices(stored, RescaleIntercept=-1024)),
            tmp_path / "a.zarr",
            overwrite=True,
        )
        result = voxels(tmp_path / "a.zarr")
        assert result.dtype == dtype
        assert np.array_equal(result, stored.astype(int) - 1024)
