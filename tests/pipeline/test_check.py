"""`whe batch --check`, on datasets with planted defects."""

import csv
import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import whe_dask as whe
from tests.support import dicom, spoilt
from tests.support.scans import SPACING, contents, save_nifti
from whe_dask.batch.check import comparing, run
from whe_dask.quality.phantom import chest

PHANTOM = chest(40, 96)
STRONG = {name: strengths[-1] for name, (_, strengths) in spoilt.DEFECTS.items()}


def case(seed):
    return spoilt.sound(PHANTOM.reader.array, PHANTOM.spacing, 30, np.random.default_rng(seed))


def dataset(folder, count=6):
    for number in range(count):
        case(number).save(folder / "in", f"c{number}")
    return folder / "in", folder / "out"


def rows(folder):
    with (folder / "whe-report.csv").open(encoding="utf-8", newline="") as file:
        return {
            row["source"].rpartition("imagesTr")[2][1:]: row for row in csv.DictReader(file) if row["role"] == "scan"
        }


def names(reports):
    return {
        report.source.replace("\\", "/").rpartition("/in/")[2]: [each.name for each in report.findings]
        for report in reports
        if report.findings
    }


@pytest.fixture(scope="module")
def planted():
    scans, defects = {"chest": (PHANTOM.reader.array, PHANTOM.spacing)}, [("chest", *each) for each in STRONG.items()]
    sound, found = spoilt.trial(scans, {"chest": 14}, defects, np.random.default_rng(1), depth=30)
    return sound, dict(zip(STRONG, found, strict=True))


@pytest.mark.xdist_group("planted")
@pytest.mark.parametrize("name", STRONG)
def test_each_defect_is_found(planted, name):
    assert name in planted[1][name]


@pytest.mark.xdist_group("planted")
def test_sound_cases_are_not_flagged(planted):
    assert not any(planted[0].values())


def test_real_scans_of_mixed_parts(data):
    scans, kinds = {kind: spoilt.load(data, kind) for kind in spoilt.SOURCES}, ("chest", "thigh", "head")
    defects = [(kinds[number % 3], *each) for number, each in enumerate(STRONG.items())]
    sound, found = spoilt.trial(
        scans, dict.fromkeys(scans, 4) | dict.fromkeys(kinds, 10), defects, np.random.default_rng(2)
    )
    assert [name for name, own in zip(STRONG, found, strict=True) if name not in own] == []
    assert sum(map(bool, sound.values())) <= len(sound) / 20


def test_a_finding_has_its_slices_in_both_counts_and_changes_nothing(tmp_path, cli):
    source, target = dataset(tmp_path, 2)
    values = case(0).values
    values[4:6] = 0
    replace(case(0), values=values).save(source, "c0")
    assert "Findings in 1 of 2 scans: 1 blank-slices." in cli("batch", source, target, "--preset", "ct2", "--check").out
    cli("batch", source, tmp_path / "plain", "--preset", "ct2")
    assert contents(target / "imagesTr") == contents(tmp_path / "plain/imagesTr")
    row, other = rows(target).values()
    assert (row["findings"], row["shape"], row["part"], other["findings"]) == (
        "blank-slices",
        "30 x 84 x 84",
        "chest",
        "",
    )
    assert "slices 24 to 25 from the top, or slices 4 to 5 in the file's order" in row["details"]
    assert float(row["labelled_ml"]) == pytest.approx(case(0).labels.sum() * np.prod(case(0).spacing) / 1000, rel=0.01)
    summary = json.loads((target / "whe-report.json").read_text())
    assert summary["findings"] == {"blank-slices": 1} and summary["volumes"][0]["findings"][0]["slices"] == [4, 5]


def test_the_statistics_are_those_of_the_voxels(tmp_path):
    rng, labels = np.random.default_rng(0), np.zeros((8, 200, 200), "u1")
    values = np.full(labels.shape, -1000.0)
    values[:, 30:170, 30:170], values[:, 60:90, 60:90], labels[2:5, 62:88, 62:75] = 40, 180, 7
    save_nifti(tmp_path / "in/imagesTr/a.nii.gz", (values + rng.normal(0, 9, values.shape)).round().astype("i2"))
    save_nifti(tmp_path / "in/labelsTr/a.nii.gz", labels)
    found = whe.process_many(tmp_path / "in", tmp_path / "out", check=True, preset="ct2")[0].statistics
    (region,) = found["labels"][0]["regions"]
    assert found["noise"] == pytest.approx(9, rel=0.1) and region["density"] == pytest.approx(180, abs=4)
    assert region["millilitres"] == pytest.approx(3 * 26 * 13 * np.prod(SPACING) / 1000, rel=1e-3)
    assert (region["value"], region["slices"], labels[tuple(region["voxel"])]) == (7, [2, 4], 7)


def test_the_same_scan_in_other_formats_and_in_the_test_set(tmp_path, cli):
    source, target = dataset(tmp_path, 3)
    image = nib.as_closest_canonical(nib.load(source / "imagesTr/c0.nii")).as_reoriented([[2, 1], [0, 1], [1, -1]])
    (source / "imagesTs").mkdir()
    nib.save(
        nib.Nifti1Image(image.get_fdata(dtype="f4").clip(-1024) + 1024, image.affine), source / "imagesTs/t.nii.gz"
    )
    sitk.WriteImage(sitk.ReadImage(source / "imagesTr/c1.nii"), source / "imagesTs/u.nrrd")
    dicom.save(source / "more", dicom.slices(case(2).values))
    nearly = case(2).values
    nearly[3, 40, 40] += 1
    save_nifti(source / "nearly.nii", nearly)
    assert (
        "THE SAME SCAN IS IN THE TRAIN AND THE TEST SET: see imagesTs/t.nii.gz"
        in cli("batch", source, target, "--convert", "--check").err
    )
    found = {
        name: set(own) - {"offset", "orientation"}
        for name, own in names(whe.process_many(source, target, convert=True, check=True)).items()
    }
    leaks = ("imagesTr/c0.nii", "imagesTr/c1.nii", "imagesTs/t.nii.gz", "imagesTs/u.nrrd")
    assert all({"duplicate", "train-test-duplicate"} <= found[name] for name in leaks)
    assert "duplicate" in found["more"] & found["imagesTr/c2.nii"] and "train-test-duplicate" not in found["more"]
    assert "duplicate" not in found.get("nearly.nii", ())


def test_only_what_has_changed_is_measured_again(tmp_path, monkeypatch):
    source, target = dataset(tmp_path, 3)
    apart, measured = [], run._measured
    monkeypatch.setattr(run, "_measured", lambda *given: apart.append(given[1].source[-6:]) or measured(*given))

    def check(**options):
        apart.clear()
        return whe.process_many(source, target, preset="ct2", **{"check": True} | options)

    first = check(include="c0*")[0].statistics
    assert apart == []
    assert not any(report.statistics for report in check(check=False))
    assert check()[0].statistics == first and sorted(apart) == ["c1.nii", "c2.nii"]
    replace(case(1), values=None, labels=case(1).labels * 0).save(source, "c1")
    for expected in (["c1.nii"], []):
        assert names(reports := check()) == {"imagesTr/c1.nii": ["label-empty"]} and apart == expected
        assert {report.status for report in reports if report.role == "scan"} == {"unchanged"}


@pytest.mark.parametrize(
    "options", [{"convert": True, "format": "zarr"}, {"mode": "volume"}, {"untilt": True, "mask": "body"}], ids=str
)
def test_every_route_gives_the_same_statistics(tmp_path, options):
    source, target = dataset(tmp_path, 1)
    first, other = (
        whe.process_many(source, target / name, check=True, **own)[0] for name, own in (("a", {}), ("b", options))
    )
    assert first.statistics == other.statistics is not None


def test_shards_give_the_report_of_a_single_run(tmp_path, cli, monkeypatch):
    source, target = dataset(tmp_path, 7)
    replace(case(9), spacing=(40, 4, 4)).save(source, "odd")
    shutil.copy(source / "imagesTr/c0.nii", source / "imagesTr/twin.nii")
    cli("batch", source, tmp_path / "single", "--convert", "--preview")
    monkeypatch.setattr(run, "_measured", lambda *_: pytest.fail("a scan was read again"))
    for shard in ("1/3", "2/3", "3/3"):
        cli("batch", source, target, "--convert", "--preview", "--shard", shard)
    found = [
        {name: row["details"] for name, row in rows(each).items() if row["findings"]}
        for each in (target, tmp_path / "single")
    ]
    assert found[0] == found[1] and found[0].keys() == {"c0.nii", "odd.nii", "twin.nii"}
    assert (target / "index.html").read_bytes() == (tmp_path / "single/index.html").read_bytes()


def test_what_most_scans_share_is_said_once(tmp_path, caplog):
    for number in range(6):
        replace(own := case(number), values=own.values.clip(-500, 400)).save(tmp_path / "in", f"c{number}")
    assert names(whe.process_many(tmp_path / "in", tmp_path / "out", convert=True, check=True)) == {}
    assert "no case is flagged for them: clipped" in caplog.text


def test_a_test_set_needs_no_labels_and_a_broken_one_fails_nothing(tmp_path, cli):
    source, target = dataset(tmp_path, 3)
    replace(case(5), labels=None).save(source, "t", "Ts")
    (source / "labelsTr/c1.nii").write_bytes((source / "labelsTr/c1.nii").read_bytes()[:5000])
    cli("batch", source, target, "--check")
    assert [row["findings"] for row in rows(target).values()] == ["", "label-unusable", "", ""]


def test_a_scan_that_is_no_ct_among_those_that_are(tmp_path):
    source, target = dataset(tmp_path)
    replace(own := case(7), values=(own.values / 500).astype("f4")).save(source, "scaled")
    for name, options in (("a", {"preset": "ct2"}), ("b", {"convert": True})):
        assert "not-hu" in names(whe.process_many(source, target / name, check=True, **options))["imagesTr/scaled.nii"]


@pytest.mark.parametrize(
    "values",
    [
        np.zeros((1, 1, 1), "u1"),
        np.full((3, 5, 2), np.nan),
        np.ones((4, 9, 9), "u8") << 60,
        np.arange(-999, 999, 3.0).reshape(1, 2, 333),
    ],
    ids=lambda each: str(each.shape),
)
def test_odd_scans_are_checked_too(tmp_path, values):
    source = save_nifti(tmp_path / "a.nii", values)
    assert whe.process_many([source], tmp_path / "out", convert=True, check=True, scans="*")[0].statistics


@pytest.mark.parametrize("count", [6, 20, 200, 5000])
def test_few_of_any_spread_are_unusual(count):
    rng, trials = np.random.default_rng(count), max(1, 3000 // count)
    found = [
        each
        for _ in range(trials)
        for each in comparing.usual_where_unusual(rng.normal(size=count).tolist(), [0] * count, 0)
    ]
    assert np.mean([each is not None for each in found]) < 0.015


def test_a_small_dataset_is_not_compared_and_a_minority_is_no_outlier():
    assert comparing.usual_where_unusual([1, 1, 1, 1, 99], "aaaaa", 1) == [None] * 5
    assert comparing.usual_where_unusual([1] * 30 + [9, 19, 1, 1, 99], "a" * 30 + "bbccc", 1) == [None] * 34 + [1]
