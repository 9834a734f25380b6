"""Shards make what a single run makes, and each reads only its own cases."""

import csv
import json
import shutil
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest
import SimpleITK as sitk

import whe_dask as whe
from tests.pipeline.test_datasets import LABELS
from tests.pipeline.test_roles import MR
from tests.pipeline.test_selection import decathlon, here, nnunet, output  # noqa: F401 - `here` is a fixture
from tests.support import dicom
from tests.support.processes import WHE, interrupt_after, running
from tests.support.scans import ct, save_nifti
from tests.support.shards import comparable
from whe_dask.viewing.index import process_with_index

SEVEN = [f"liver_{number}" for number in range(7)]


def report():
    return json.loads(Path("out/whe-report.json").read_text())


def mapped(reports):
    return {Path(each.source).name for each in reports if each.role == "scan" and each.status == "done"}


def mixture():
    """Names that mislead: a label map and an MR that are called like scans, and a scan that is called like a mask."""
    for number in (1, 2):
        save_nifti(Path(f"in/s{number}/ct.nii.gz"), ct(seed=number))
        save_nifti(Path(f"in/s{number}/liver.nii.gz"), LABELS)
        dicom.save(Path(f"in/dicom/p{number}"), dicom.slices(ct()))
    save_nifti(Path("in/s2/other.nii.gz"), MR)
    save_nifti(Path("in/more/a_mask.nii"), ct())
    sitk.WriteImage(sitk.GetImageFromArray(ct()), "in/more/1.2.3.mhd")
    Path("in/more/broken.nii").write_bytes(b"")
    Path("in/LICENSE").write_text("free")
    Path("in/all.txt").write_text("s1/ct.nii.gz\ns2/ct.nii.gz\n")


@pytest.mark.parametrize(
    ("dataset", "options"),
    [
        (decathlon, {"others": "convert", "format": "nrrd"}),
        (nnunet, {"others": "link", "cases": ["liver_1", "liver_2"]}),
        (nnunet, {"others": "convert", "format": "tiff"}),
        (mixture, {"others": "copy"}),
        (mixture, {"others": "convert", "format": "png-slices"}),
    ],
)
def test_the_output_its_report_tables_and_index_are_those_of_a_single_run(dataset, options):
    dataset()
    single = process_with_index("in", "out", "", preset="ct", **options)
    expected = comparable(Path("out"))
    shutil.rmtree("out")
    reports = [
        each for k in (3, 1, 2) for each in process_with_index("in", "out", "", preset="ct", shard=(k, 3), **options)
    ]
    assert comparable(Path("out")) == expected
    assert sorted((each.source, each.status) for each in reports) == sorted(
        (each.source, each.status) for each in single
    )
    assert {each.status for each in whe.process_many("in", "out", preset="ct", **options)}.isdisjoint(
        {"done", "copied"}
    )


def test_cases_are_split_evenly_and_stay_whole():
    decathlon(SEVEN)
    options = {"others": "copy", "dry_run": True, "include": "imagesTr/liver_[0-4]*"}
    shares = [
        [Path(each.source) for each in whe.process_many("in", "out", shard=(k, 3), **options) if each.target]
        for k in (1, 2, 3)
    ]
    scans, labels = (
        [{each.name for each in own if each.parent.name == folder} for own in shares]
        for folder in ("imagesTr", "labelsTr")
    )
    assert scans == labels and sorted(map(len, scans)) == [1, 2, 2] and len(set().union(*scans)) == 5
    assert not Path("out").exists()


WATCHED = """
import json, sys
import whe_dask as whe
from whe_dask.viewing.index import process_with_index
opened = set()
sys.addaudithook(lambda event, given: event == "open" and opened.add(str(given[0])))
for k in (1, 2, 3):
    opened.clear()
    process_with_index("in", "out", "", shard=(k, 3), others="convert", format="nrrd", convert=True)
    print(json.dumps([each for each in opened if each.endswith((".nii.gz", ".nrrd")) and "liver" in each]))
"""


def test_no_shard_opens_a_file_of_another_not_even_the_last():
    decathlon(SEVEN)
    lines = subprocess.run([sys.executable, "-c", WATCHED], capture_output=True, check=True).stdout.splitlines()
    cases = [{Path(each).name.partition(".")[0] for each in json.loads(line)} for line in lines]
    assert sorted(map(len, cases)) == [2, 3, 3] and len(set().union(*cases)) == 8
    assert report()["counts"] == {"copied": 2, "done": 15}


def test_the_report_names_the_missing_shards_and_any_n_may_finish(cli):
    decathlon(SEVEN)
    command = ("batch", "in", "out", "--others", "copy", "--shard")
    assert "Still missing: 2-4 of 4" in cli(*command, "1/4").err
    cli(*command, "3/4")
    assert report()["missing_shards"] == ["2/4", "4/4"] and not Path("out/dataset.json").exists()
    with Path("out/whe-report.csv").open() as file:
        assert [row["source"] for row in csv.DictReader(file) if row["status"] == "missing"] == [
            "shard 2/4",
            "shard 4/4",
        ]
    cli(*command, "2/2")
    assert "missing_shards" not in report() and report()["counts"] == {"copied": 9, "done": 8}


def test_a_shard_that_failed_is_run_again_alone():
    decathlon()
    good = (bad := Path("in/imagesTr/liver_10.nii.gz")).read_bytes()
    bad.write_bytes(good[:500])
    failed = [any(each.status == "failed" for each in whe.process_many("in", "out", shard=(k, 3))) for k in (1, 2, 3)]
    assert sum(failed) == 1 and report()["counts"]["failed"] == 1
    bad.write_bytes(good)
    assert mapped(whe.process_many("in", "out", shard=(failed.index(True) + 1, 3))) == {bad.name}
    assert "missing_shards" not in report() and report()["counts"]["done"] == 4


def test_a_shard_that_stops_while_it_corrects_another_is_run_again_alone():
    """The first shard pairs the label map, for it cannot know that a second scan lies among the masks."""
    for name, values in {"a.nii.gz": ct(), "masks/a.nii": LABELS, "masks/c.nii.gz": ct()}.items():
        save_nifti(Path("in/p1", name), values)
    run, guess = partial(whe.process_many, "in", "out", others="convert"), Path("out/p1/masks/a.nii.gz")
    run(shard=(1, 2))
    assert guess.exists()
    with pytest.raises(KeyboardInterrupt):
        run(shard=(2, 2), progress=interrupt_after("Other files", 0))
    assert not guess.exists()
    Path("out/p1/a.nii.gz").unlink()
    run(shard=(2, 2))
    assert "missing_shards" not in report()
    assert {each.status for each in run()} == {"unchanged"}


@pytest.mark.parametrize("change", ["source", "result", "settings", "another run"])
def test_a_shard_whose_work_no_longer_holds_is_missing(change):
    decathlon()
    name, *_ = mapped(whe.process_many("in", "out", shard=(1, 2)))
    if change == "source":
        save_nifti(next(Path("in").glob(f"images*/{name}")), ct(seed=9))
    elif change == "result":
        next(Path("out").glob(f"images*/{name}")).unlink()
    elif change == "another run":
        whe.process_many("in", "out", include=name, clip_limit=2)
    options = {"clip_limit": 3} if change == "settings" else {}
    assert name not in mapped(whe.process_many("in", "out", shard=(2, 2), **options))
    assert report()["missing_shards"] == ["1/2"]
    assert name in mapped(whe.process_many("in", "out", shard=(1, 2), **options))
    assert "missing_shards" not in report()


def test_shards_run_at_once_and_more_of_them_than_cases():
    decathlon()
    command = [*WHE, "batch", "in", "out", "--convert", "--format", "nrrd", "--others", "convert", "--shard"]
    with ExitStack() as stack:
        processes = [stack.enter_context(running(*command, f"{k}/3")) for k in (1, 2, 3)]
        assert [each.wait() for each in processes] == [0, 0, 0]
    found = comparable(Path("out"))
    shutil.rmtree("out")
    for k in range(1, 10):
        assert not Path("out/whe-pairs.csv").exists()
        whe.process_many("in", "out", convert=True, format="nrrd", others="convert", shard=f"{k}/9")
    assert comparable(Path("out")) == found and "labelsTr/liver_2.nrrd" in output()


@pytest.mark.heavy
def test_shards_share_a_bucket(bucket):
    decathlon()
    for file in filter(Path.is_file, Path("in").rglob("*")):
        bucket.put(file, file.as_posix())
    places, options = (f"{bucket.url}/in", f"{bucket.url}/out"), {"others": "copy", "storage_options": bucket.options}
    for k in (2, 1):
        whe.process_many(*places, shard=(k, 2), **options)
    whe.process_many("in", "out", others="copy")
    found = bucket.contents("out")
    assert json.loads(found["whe-report.json"])["counts"] == report()["counts"]
    assert all(found[name] == Path("out", name).read_bytes() for name in output())


@pytest.mark.parametrize("shard", ["0/4", "5/4", "2", "1/2/3", "/", "1/0", (1.0, 2), (True, 2), 3, (1, 10**7)])
def test_a_shard_is_k_of_n(shard):
    with pytest.raises(ValueError, match="K/N, with K from 1 to N"):
        whe.process_many("in", "out", shard=shard)
