"""Whatever selects a scan selects its case, and dataset.json says what is in the output."""

import json
import re
from pathlib import Path

import pytest

import whe_dask as whe
from tests.pipeline.test_datasets import LABELS
from tests.pipeline.test_roles import MR
from tests.support import dicom
from tests.support.processes import WHE, running
from tests.support.scans import contents, ct, save_nifti
from whe_dask.viewing.index import process_with_index

CASES = ("liver_1", "liver_2", "liver_10")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def decathlon(cases=CASES):
    for seed, case in enumerate(cases):
        save_nifti(Path(f"in/imagesTr/{case}.nii.gz"), ct(seed=seed))
        save_nifti(Path(f"in/labelsTr/{case}.nii.gz"), LABELS)
    save_nifti(Path("in/imagesTs/liver_99.nii.gz"), ct())
    training = [{"image": f"./imagesTr/{case}.nii.gz", "label": f"./labelsTr/{case}.nii.gz"} for case in cases]
    listed = {"numTraining": len(cases), "numTest": 1, "training": training, "test": ["./imagesTs/liver_99.nii.gz"]}
    Path("in/dataset.json").write_text(json.dumps({"modality": {"0": "CT"}, **listed}))
    Path("in/README.txt").write_text("Livers")


def nnunet(cases=CASES):
    """The second channel is no CT."""
    for seed, case in enumerate(cases):
        save_nifti(Path(f"in/imagesTr/{case}_0000.nii.gz"), ct(seed=seed))
        save_nifti(Path(f"in/imagesTr/{case}_0001.nii.gz"), MR)
        save_nifti(Path(f"in/labelsTr/{case}.nii.gz"), LABELS)
    described = {"channel_names": {"0": "CT", "1": "PET"}, "numTraining": len(cases), "file_ending": ".nii.gz"}
    Path("in/dataset.json").write_text(json.dumps(described))


def output(folder="out"):
    return sorted(name.as_posix() for name in contents(Path(folder)) if "whe-" not in str(name))


def described():
    return json.loads(Path("out/dataset.json").read_text())


@pytest.mark.parametrize(("others", "format"), [("copy", None), ("link", None), ("convert", None), ("convert", "nrrd")])
def test_dataset_json_lists_and_counts_what_is_there(others, format, caplog):
    decathlon()
    given, options, ending = contents(Path("in")), {"others": others, "format": format}, format or "nii.gz"
    for count, case in enumerate(("liver_2", "liver_10"), 1):
        whe.process_many("in", "out", include=f"imagesTr/{case}.*", **options)
        own = described()
        listed = sorted(path.removeprefix("./") for pair in own["training"] for path in pair.values())
        assert output() == ["README.txt", "dataset.json", *listed] and f"labelsTr/{case}.{ending}" in listed
        assert (own["numTraining"], len(own["training"]), own["numTest"], own["test"]) == (count, count, 0, [])
    assert "out of date" not in caplog.text and "no longer fits" not in caplog.text
    whe.process_many("in", "out", **options)
    assert (described()["numTraining"], described()["numTest"]) == (3, 1) and contents(Path("in")) == given


@pytest.mark.parametrize("selection", [{"include": "liver_1_0000*"}, {"exclude": ["liver_2_*", "liver_10_*"]}])
def test_a_scan_brings_its_channels_and_labels_and_no_others(selection):
    nnunet()
    reports = whe.process_many("in", "out", preset="ct", others="convert", **selection)
    images = ["imagesTr/liver_1_0000.nii.gz", "imagesTr/liver_1_0001.nii.gz"]
    assert output() == ["dataset.json", *images, "labelsTr/liver_1.nii.gz"] and described()["numTraining"] == 1
    assert not any(report.notes for report in reports)


def test_a_second_channel_is_mapped_with_the_first():
    for name in ("a_0000", "a_0001", "b_0000", "b_0001"):
        save_nifti(Path(f"in/imagesTr/{name}.nii"), ct())
    Path("in/dataset.json").write_text('{"channel_names": {"0": "CT", "1": "CT late"}}')
    whe.process_many("in", "out", include="a_0001.nii")
    assert output() == ["imagesTr/a_0000.nii", "imagesTr/a_0001.nii"]


def test_further_images_and_sidecars_go_with_their_case_and_all_else_with_any():
    for case in ("CHUM-001", "CHUM-002"):
        save_nifti(Path(f"in/scans/{case}__CT.nii"), ct())
        save_nifti(Path(f"in/scans/{case}__PT.nii"), MR)
        Path(f"in/scans/{case}__CT.json").write_text("{}")
    save_nifti(Path("in/atlas/organs.nii"), LABELS)
    whe.process_many("in", "out", preset="ct", others="copy", include="*002__CT.nii")
    assert output() == ["atlas/organs.nii", *(f"scans/CHUM-002__{each}" for each in ("CT.json", "CT.nii", "PT.nii"))]


def test_a_localizer_goes_with_the_series_beside_it():
    for patient in ("p1", "p2"):
        dicom.save(Path("in", patient), dicom.slices(ct()))
        localizer = dicom.slices(ct()[:1], series=1, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
        dicom.save(Path("in", patient), localizer, name="scout.dcm")
    process_with_index("in", "out", "", others="copy", format="dicom", include="p1")
    assert "p1/scout.dcm" in output() and not Path("out/p2").exists()
    assert "leaves it out" not in Path("out/index.html").read_text("utf-8")


def test_a_conversion_can_select_label_maps_alone():
    decathlon()
    whe.process_many("in", "out", convert=True, format="nrrd", include="labelsTr/liver_2*")
    assert output() == ["labelsTr/liver_2.nrrd"]


def test_an_excluded_folder_leaves_dataset_json():
    decathlon()
    whe.process_many("in", "out", others="copy", exclude="imagesTs")
    assert (described()["numTraining"], described()["numTest"], described()["test"]) == (3, 0, [])


def test_another_list_is_out_of_date_until_all_its_cases_are_there():
    decathlon()
    Path("in/fold.txt").write_text("imagesTr/liver_1.nii.gz\nlabelsTr/liver_2.nii.gz\n")
    for include, is_outdated in (("liver_1.*", True), ("liver_2.*", False)):
        reports = whe.process_many("in", "out", others="convert", format="nrrd", include=include)
        (notes,) = [report.notes for report in reports if report.source.endswith("fold.txt")]
        assert Path("out/fold.txt").read_text().split() == ["imagesTr/liver_1.nrrd", "labelsTr/liver_2.nrrd"]
        assert ("out of date" in "".join(notes)) == is_outdated


def test_batches_with_different_selections_run_at_once():
    decathlon()
    command = [*WHE, "batch", "in", "out", "--others", "convert", "--convert", "--format", "nrrd", "--include"]
    with running(*command, "liver_1*") as one, running(*command, "liver_2*", "--include", "imagesTs") as other:
        assert (one.wait(), other.wait()) == (0, 0)
    whe.process_many("in", "single", others="convert", convert=True, format="nrrd")
    assert output() == output("single") and described() == json.loads(Path("single/dataset.json").read_text())


@pytest.mark.parametrize(
    ("glob", "mapped"),
    [
        ("liver_1", ["liver_1"]),
        ("*.nii", [*CASES, "liver_99"]),
        ("in/imagesTs/*", ["liver_99"]),
        ("{here}/in/imagesTr/liver_2.nii.gz", ["liver_2"]),
        ("imagests", ["liver_99"]),
        ("Liver_2", ["liver_2"]),
        ("liver_2,liver_10", ["liver_2", "liver_10"]),
        ("*.dcm", [*CASES, "liver_99"]),
    ],
)
def test_a_glob_that_matches_nothing_is_answered_with_one_that_does(glob, mapped, cli, tmp_path):
    decathlon()
    message = cli("batch", "in", "out", "--include", glob.format(here=tmp_path), code=2).err
    assert "matches nothing" in message and not Path("out").exists()
    better = re.findall('--include "(.*?)"', message.partition("Try")[2])
    reports = whe.process_many("in", "out", include=better, dry_run=True)
    assert {Path(each.source).name for each in reports if each.target} == {f"{each}.nii.gz" for each in mapped}


def test_the_suggestion_is_for_scans_even_if_a_label_map_is_closer(caplog):
    nnunet()
    with pytest.raises(whe.WheError, match='Try --include "liver_2_\\*"'):
        whe.process_many("in", "out", include="liver_2")
    whe.process_many("in", "out", include="liver_2.nii.gz")
    assert "matches no scan" in caplog.text


def test_one_idle_glob_among_others_is_a_warning(caplog):
    decathlon()
    whe.process_many("in", "out", include=["liver_1.*", "liver_2"])
    assert '--include "liver_2" matches nothing' in caplog.text and output() == ["imagesTr/liver_1.nii.gz"]


def test_what_is_skipped_takes_one_line(cli):
    decathlon([f"liver_{number}" for number in range(12)])
    Path("in/brain.mgz").write_bytes(b"FreeSurfer")
    said = cli("batch", "in", "out", "--include", "liver_1.*", "--include", "*.mgz").err.splitlines()
    (line,) = [each for each in said if "Skipped" in each]
    assert all(
        part in line for part in ("(25)", "23 files: --include", "labelsTr/liver_1.nii.gz", "brain.mgz: It holds")
    )
    assert not any("liver_2" in each for each in said)
