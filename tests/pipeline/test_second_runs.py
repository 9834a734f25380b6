"""What a batch does with all that is in its target folder already: earlier results, edits, and people's own files."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest

import whe_dask as whe
from tests.pipeline.test_datasets import LABELS
from tests.pipeline.test_roles import MR
from tests.support import dicom
from tests.support.scans import contents, ct, names, save_nifti, save_zarr, torso, voxels
from whe_dask.storage import places

SCAN, LABEL = "imagesTr/a_0000.nii.gz", "labelsTr/a.nii.gz"
WHOLE = {"preset": "ct", "others": "copy"}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def dataset(name="in", seed=0):
    save_nifti(Path(name, SCAN), ct(seed=seed))
    save_nifti(Path(name, LABEL), LABELS * (seed + 1))
    Path(name, "dataset.json").write_text(json.dumps({"name": seed}))


def batch(source="in", **options):
    """The status of each target."""
    reports = whe.process_many(source, "out", **options)
    return {Path(each.target).as_posix().partition("/out/")[2]: each.status for each in reports if each.target}


def output():
    return {name.as_posix(): content for name, content in contents(Path("out")).items() if "whe-" not in str(name)}


def test_edits_are_kept_and_named_until_overwrite(cli):
    dataset()
    batch(**WHOLE)
    fresh = output()
    save_nifti(Path("out", SCAN), ct(seed=5))
    save_nifti(Path("out", LABEL), LABELS * 7)
    Path("out/dataset.json").write_text("{")
    edited, command = output(), ("batch", "in", "out", "--preset", "ct", "--others", "copy", "--quiet")
    for more in ((), ("--strength", "0.5", "--prune")):
        summary = cli(*command, *more).out
        assert "3 edited" in summary and all(f"{Path(name)}. --overwrite" in summary for name in edited)
        assert output() == edited
    assert cli(*command, "--overwrite", "--dry-run").out.count("Someone had changed it") == 3
    assert cli(*command, "--overwrite").out.count("Edited, and replaced") == 3
    assert output() == fresh


def test_an_edit_that_keeps_size_and_time_is_not_lost():
    save_nifti(Path("in/a.nii"), ct((6, 90, 90)))
    batch()
    status = Path("out/a.nii").stat()
    with Path("out/a.nii").open("r+b") as file:
        file.seek(9000)
        file.write(b"edit")
    os.utime("out/a.nii", ns=(status.st_atime_ns, status.st_mtime_ns))
    edited = output()
    assert batch(clip_limit=2) == {"a.nii": "edited"} and output() == edited


def test_an_edit_during_the_run_is_kept():
    dataset()
    batch(**WHOLE)
    save_nifti(Path("in", LABEL), LABELS * 2)

    def edit(stage, done, total):
        if stage.startswith("Volumes"):
            save_nifti(Path("out", LABEL), LABELS * 7)

    assert batch(**WHOLE, strength=0.5, progress=edit)[LABEL] == "edited"


@pytest.mark.parametrize("name", [SCAN, LABEL])
def test_an_image_that_is_cut_short_is_made_again(name):
    dataset()
    batch(**WHOLE)
    fresh = output()
    Path("out", name).write_bytes(fresh[name][:-20])
    assert batch(**WHOLE)[name] in ("done", "copied") and output() == fresh


def test_a_copy_of_the_output_is_no_edit():
    dataset()
    batch(**WHOLE)
    Path("out").rename("old")
    shutil.copytree("old", "out", copy_function=shutil.copyfile)
    assert set(batch(**WHOLE).values()) == {"unchanged"}


def test_another_datasets_results_are_refused_and_not_pruned():
    dataset()
    save_nifti(Path("in/imagesTr/only_0000.nii.gz"), ct())
    batch(**WHOLE)
    before = output()
    shutil.move("in", "away")
    dataset("other", seed=1)
    reports = whe.process_many("other", "out", **WHOLE, prune=True)
    assert [each.status for each in reports] == ["failed"] * 3 + ["stale"] and output() == before
    assert all("another source" in each.cause and "--overwrite" in each.cause for each in reports[:3])
    assert batch("other", **WHOLE, overwrite=True, prune=True)[LABEL] == "copied"
    assert "imagesTr/only_0000.nii.gz" in output()


def test_a_moved_dataset_keeps_its_results_and_its_changes_count():
    dataset()
    batch(**WHOLE)
    shutil.copytree("in", "moved", copy_function=shutil.copyfile)
    shutil.rmtree("in")
    save_nifti(Path("moved", LABEL), LABELS * 2)
    assert batch("moved", **WHOLE) == {SCAN: "unchanged", LABEL: "copied", "dataset.json": "unchanged"}
    save_nifti(Path("moved", SCAN), ct(seed=1))
    assert batch("moved", **WHOLE)[SCAN] == "done"
    assert np.array_equal(voxels(Path("out", LABEL)), LABELS * 2)


@pytest.mark.parametrize("others", ["skip", "copy"])
def test_what_is_not_selected_is_left_alone(others):
    save_nifti(Path("in/sub-1_T1w.nii.gz"), MR)
    save_nifti(Path("in/sub-1_ct.nii.gz"), torso())
    batch(include="*T1w*", others=others)
    mapped = output()["sub-1_T1w.nii.gz"]
    found = batch(include="*_ct*", preset="ct", others=others, prune=True)
    assert found == {"sub-1_ct.nii.gz": "done", "sub-1_T1w.nii.gz": "stale"}
    assert output()["sub-1_T1w.nii.gz"] == mapped


@pytest.mark.parametrize("left", ["nothing", "an empty mount point", "a mount point with the folder missing"])
def test_prune_spares_the_results_of_an_unplugged_disk(left):
    dataset()
    save_nifti(Path("disk/more/b.nii"), ct())
    Path("in/linked").symlink_to(Path("disk" if left == "an empty mount point" else "disk/more").absolute())
    batch()
    before = output()
    Path("disk").rename("unplugged")
    if left != "nothing":
        Path("disk").mkdir()
    assert "removed" not in batch(prune=True).values() and output() == before


def test_results_whose_source_is_gone_are_listed_and_pruned(caplog):
    for name in "abcd":
        save_nifti(Path(f"in/{name}.nii"), ct())
    Path("in/e.txt").write_text("notes")
    batch(others="link")
    Path("out/mine.txt").write_text("not a batch's")
    for name in ("b.nii", "c.nii", "e.txt"):
        Path("in", name).unlink()
    save_nifti(Path("out/c.nii"), ct())
    left = dict.fromkeys(("b.nii", "d.nii", "e.txt"), "stale") | {"c.nii": "edited"}
    assert batch(exclude="d.nii") == {"a.nii": "unchanged"} | left and "mixes settings" not in caplog.text
    assert batch(include="a.nii", prune=True, clip_limit=2) == {"a.nii": "done"} | left
    assert "mixes settings: 3 of" in caplog.text
    batch(prune=True, dry_run=True)
    assert batch(exclude="d.nii", prune=True) == {"a.nii": "done"} | left | {"b.nii": "removed", "e.txt": "removed"}
    assert sorted(output()) == ["a.nii", "c.nii", "d.nii", "mine.txt"]


def test_prune_spares_an_excluded_folder_after_a_move():
    dataset()
    save_nifti(Path("in/more/b.nii"), ct())
    batch()
    shutil.move("in", "moved")
    assert batch("moved", exclude="more", prune=True) == {SCAN: "unchanged", "more/b.nii": "stale"}
    shutil.rmtree("moved/more")
    assert batch("moved", exclude="more", prune=True)["more/b.nii"] == "stale"
    assert batch("moved", prune=True)["more/b.nii"] == "removed"


def test_prune_spares_a_link_that_leads_elsewhere_now():
    dataset()
    batch(others="link")
    Path("in", LABEL).rename("mine.nii.gz")
    Path("out", LABEL).unlink()
    Path("out", LABEL).symlink_to(Path("mine.nii.gz").absolute())
    assert batch(others="link", prune=True)[LABEL] == "edited" and Path("out", LABEL).exists()


def test_converted_labels_survive_a_run_that_maps():
    dataset()
    batch(convert=True, format="nrrd")
    converted = output()["labelsTr/a.nrrd"]
    assert batch(preset="ct", format="nrrd", prune=True)["labelsTr/a.nrrd"] == "stale"
    assert output()["labelsTr/a.nrrd"] == converted


@pytest.mark.parametrize("format", ["dicom", "png-slices"])
def test_an_edited_note_and_a_users_file_among_the_slices_survive(format):
    dataset()
    (dicom.save(Path("in/p"), dicom.slices(ct())) / "notes.txt").write_text("notes")
    options = {"include": "p", "format": format, "others": "copy", "exclude": "*Tr"}
    assert [batch(**options)["p/notes.txt"] for _ in range(2)] == ["copied", "unchanged"]
    Path("out/p/notes.txt").write_text("edited")
    Path("out/p/mine.dcm").write_text("mine")
    before = output()
    assert batch(**options, clip_limit=2) == {"p": "done", "p/notes.txt": "edited", "dataset.json": "unchanged"}
    assert output().keys() == before.keys() and output() != before
    shutil.rmtree("in/p")
    assert batch(format=format, prune=True)["p"] == "removed"
    assert contents(Path("out/p")) == {Path("mine.dcm"): b"mine", Path("notes.txt"): b"edited"}


def test_an_edited_slice_is_kept_and_a_damaged_one_is_not():
    dicom.save(Path("in/p"), dicom.slices(ct()))
    batch()
    first = Path("out/p", names(Path("out/p"))[0])
    first.write_bytes(first.read_bytes()[:-100])
    assert batch() == {"p": "done"}
    image = pydicom.dcmread(first)
    image.ImageComments = "mine"
    image.save_as(first)
    assert batch(clip_limit=2) == {"p": "edited"} and pydicom.dcmread(first).ImageComments == "mine"


@pytest.mark.parametrize("was_carried", [False, True])
def test_overwrite_spares_a_users_folder_where_a_file_is_to_go(was_carried):
    dataset()
    if was_carried:
        batch(**WHOLE)
        Path("out/dataset.json").unlink()
    Path("out/dataset.json").mkdir(parents=True)
    Path("out/dataset.json/mine.txt").write_text("mine")
    assert batch(**WHOLE, overwrite=True)["dataset.json"] == "failed"
    assert output()["dataset.json/mine.txt"] == b"mine"


def test_a_changed_label_is_copied_again_and_a_foreign_file_is_kept():
    Path("out").mkdir()
    Path("out/dataset.json").write_text("mine")
    for seed in range(2):
        dataset(seed=seed)
        assert batch(**WHOLE) == {SCAN: "done", LABEL: "copied", "dataset.json": "failed"}
        assert output()[LABEL] == Path("in", LABEL).read_bytes()
    assert output()["dataset.json"] == b"mine"


def test_a_target_that_links_into_a_sources_store_is_refused():
    dataset()
    before = contents(save_zarr(Path("in/b.zarr"), ct()))
    Path("out").mkdir()
    Path("out/imagesTr").symlink_to(Path("in/b.zarr/c").absolute())
    reports = whe.process_many("in", "out", overwrite=True)
    assert any("would overwrite or change" in (each.cause or "") for each in reports)
    assert contents(Path("in/b.zarr")) == before


def test_stamps_cannot_lead_a_removal_out_of_the_folder():
    dataset()
    save_nifti(Path("in/b.nii"), ct())
    batch()
    Path("in/b.nii").unlink()
    Path("out/b.nii").rename("b.nii")
    (page,) = Path("out/.whe-batch").glob("stamps-*")
    page.write_text(page.read_text().replace('"target": "b.nii"', '"target": "../b.nii"'))
    batch(prune=True)
    assert Path("b.nii").exists()


def test_an_edited_header_is_kept_though_its_data_file_is_gone():
    dataset()
    whe.convert(Path("in", LABEL), "in/labelsTr/b.mhd")
    batch(**WHOLE)
    header = Path("out/labelsTr/b.mhd")
    header.write_bytes(b"Comment = mine\n" + header.read_bytes())
    header.with_suffix(".raw").unlink()
    assert batch(**WHOLE)["labelsTr/b.mhd"] == "edited"


def test_a_copied_store_becomes_a_link():
    dataset()
    save_zarr(Path("in/labelsTr/b.zarr"), LABELS)
    batch(**WHOLE)
    assert batch(preset="ct", others="link")["labelsTr/b.zarr"] == "linked"


def test_a_run_that_died_between_putting_the_old_store_aside_and_the_new_in_place(monkeypatch):
    def rename(path, target, real=places.rename):
        if path.endswith("/result"):
            raise KeyboardInterrupt
        real(path, target)

    save_zarr(Path("in/a.zarr"), ct())
    batch(clip_limit=0)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(places, "rename", rename)
        batch()
    assert [batch(), batch()] == [{"a.zarr": "done"}, {"a.zarr": "unchanged"}]


def test_a_batch_takes_in_what_another_wrote_while_it_ran():
    dataset()
    save_nifti(Path("in/imagesTr/b_0000.nii.gz"), ct(seed=1))
    other = {}

    def progress(stage, *_):
        if stage.startswith("Volumes") and not other:
            other.update(batch(**WHOLE, include="b*"))

    first = batch(**WHOLE, include="a*", progress=progress)
    assert other["dataset.json"] == "copied" and first["dataset.json"] == "unchanged"
    assert "failed" not in {*first.values(), *other.values()}
    assert set(batch(**WHOLE).values()) == {"unchanged"}


def pairs():
    with Path("out/whe-pairs.csv").open(newline="") as file:
        return [row["result"] for row in csv.DictReader(file)]


def test_a_result_that_gets_another_name_is_listed_once_and_can_be_pruned():
    dicom.save(Path("in/p"), dicom.slices(ct(), series=2), name="a{}.dcm")
    batch(format="nrrd")
    batch(format="nifti")
    dicom.save(Path("in/p"), dicom.slices(ct(seed=1), series=3), name="b{}.dcm")
    new = ["p/series-2.nii.gz", "p/series-3.nii.gz"]
    assert batch(format="nifti") == dict.fromkeys(new, "done") | {"p.nii.gz": "stale", "p.nrrd": "stale"}
    assert sorted(pairs()) == ["p.nrrd", *new]
    assert batch(format="nifti", prune=True)["p.nii.gz"] == "removed" and sorted(output()) == ["p.nrrd", *new]
    for file in Path("in/p").glob("a*"):
        file.unlink()
    batch(format="nifti", prune=True)
    assert sorted(output()) == ["p.nii.gz"] == pairs()


def test_label_maps_that_stay_mix_no_settings(caplog):
    dataset()
    batch(format="mhd", others="convert")
    assert batch(format="mhd")["labelsTr/a.mhd"] == "stale" and "mixes" not in caplog.text
    batch(format="nifti", convert=True)
    assert "mixes settings: 1 of" in caplog.text


def test_another_header_takes_over_the_data_file_unless_the_first_was_edited(cli):
    save_nifti(Path("in/a.nii"), ct())
    batch(format="mhd")
    assert batch(format="nhdr", dry_run=True) == {"a.nhdr": "planned", "a.mhd": "stale"}
    assert batch(format="nhdr") == {"a.nhdr": "done", "a.mhd": "removed"}
    assert np.array_equal(voxels("out/a.nhdr"), whe.tone_map(ct()))
    Path("out/a.nhdr").write_bytes(Path("out/a.nhdr").read_bytes().replace(b"\n", b"\n# mine\n", 1))
    edited = output()
    said = cli("batch", "in", "out", "--format", "mhd", code=3).err
    assert "no batch wrote" not in said and "a.nhdr" in said and output() == edited
    assert batch(format="mhd", overwrite=True)["a.mhd"] == "done"


@pytest.mark.parametrize(("old", "new"), [("a.nii.gz", "a.nii"), ("a.nii", "a.nii.gz"), ("a.nii", "a.nrrd")])
def test_a_source_that_is_saved_in_another_way_stays_that_source(old, new):
    source = save_nifti(Path("in", old), ct())
    batch(format="zarr")
    whe.convert(source, Path("in", new))
    assert batch(format="zarr", exclude=old) == {"a.zarr": "failed"}
    source.unlink()
    assert batch(format="zarr") == {"a.zarr": "done"}


@pytest.mark.parametrize("exclude", ["b.*", "b.nii"])
def test_a_data_file_that_a_result_has_taken_over_is_no_edit(exclude):
    for name in "ab":
        save_nifti(Path(f"in/{name}.nii"), ct())
    Path("in/b.raw").write_text("of another program")
    batch(others="copy", exclude="b.nii")
    batch(format="mhd", overwrite=True)
    Path("out/b.mhd").unlink()
    assert batch(others="copy", exclude=exclude).get("b.raw") != "edited"
