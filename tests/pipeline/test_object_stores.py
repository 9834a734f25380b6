"""Sources and targets in an object store, against moto's S3 on loopback."""

import json
import logging
import shutil
from collections import Counter
from pathlib import Path

import fsspec
import numpy as np
import pytest
import SimpleITK as sitk
from fsspec.implementations.memory import MemoryFileSystem

import whe_dask as whe
from tests.support import dicom
from tests.support.processes import wait_for
from tests.support.scans import contents, ct, save_nifti, save_zarr, torso, voxels
from tests.support.store import SECRET, gate

pytestmark = pytest.mark.xdist_group("servers")


def results(found):
    return {Path(name).as_posix(): content for name, content in found.items() if "whe-" not in str(name)}


def dataset(folder):
    for number in range(3):
        save_nifti(folder / f"imagesTr/{number}_0000.nii.gz", torso(seed=number))
        save_nifti(folder / f"labelsTr/{number}.nii.gz", (torso() > 300).astype("u1"))
    save_nifti(folder / "more/ct [1].nii.gz", torso((30, 96, 96)))
    save_nifti(folder / "more/plain.nii", torso((30, 96, 96)))
    save_nifti(folder / "more/organs.nii.gz", (torso() > 0).astype("i2"))
    save_nifti(folder / "more/pet.nii.gz", np.random.default_rng(0).random((4, 40, 40)))
    save_zarr(folder / "more/store.zarr", torso())
    sitk.WriteImage(sitk.GetImageFromArray(torso()), folder / "more/pair.mhd")
    (dicom.save(folder / "archive/1.2.3", dicom.slices(torso())) / "notes.txt").write_text("notes")
    (folder / "dataset.json").write_text('{"channel_names": {"0": "CT"}}')
    return folder


@pytest.mark.parametrize(
    ("source", "target", "format"),
    [
        ("a.nii.gz", "b.nii.gz", None),
        ("a.mhd", "b.nhdr", None),
        ("series", "b", "dicom"),
        ("series.zip", "b", "png-slices"),
        ("a.tif", "b.zarr", None),
    ],
)
def test_every_format_gives_the_bytes_of_a_local_run(bucket, tmp_path, source, target, format):
    folder, out = tmp_path / "in", tmp_path / "out"
    for name in ("a.mhd", "a.tif"):
        whe.convert(save_nifti(folder / "a.nii.gz", ct()), folder / name)
    dicom.zipped(dicom.save(folder / "series", dicom.slices(ct())))
    save_nifti(folder / "m.nii", (ct() > -500).astype("u1"))
    mask, url = "m.nii" if source.startswith("a.") else None, bucket.put(folder, "in")
    whe.process(folder / source, out / target, format=format, mask=mask and folder / mask)
    options = {"format": format, "mask": mask and f"{url}/{mask}", "storage_options": bucket.options}
    assert whe.process(f"{url}/{source}", f"{bucket.url}/out/{target}", **options).source == f"{url}/{source}"
    with pytest.raises(whe.WheError, match="--overwrite"):
        whe.process(f"{url}/{source}", f"{bucket.url}/out/{target}", **options)
    whe.process(f"{url}/{source}", f"{bucket.url}/out/{target}", overwrite=True, **options)
    assert bucket.contents("out") == results(contents(out))
    with pytest.raises(whe.WheError, match="would overwrite"):
        whe.process(f"{url}/a.mhd", f"{url}/a.nhdr", overwrite=True, storage_options=bucket.options)


@pytest.mark.parametrize("faults", [{}, {"refuse_every": 20, "drop_every": 7}], ids=str)
@pytest.mark.heavy
def test_a_batch_equals_a_local_one_also_if_the_store_is_unreliable(bucket, endpoint, tmp_path, faults):
    url, options = bucket.put(dataset(tmp_path / "in"), "in"), {"preset": "ct", "others": "copy"}
    local = whe.process_many(tmp_path / "in", tmp_path / "out", **options)
    gate(endpoint, **faults)
    remote = whe.process_many(url, f"{bucket.url}/out", storage_options=bucket.options, **options)
    assert [(each.role, each.status) for each in remote] == [(each.role, each.status) for each in local]
    assert {each.status for each in remote} == {"done", "copied"}
    assert results(bucket.contents("out")) == results(contents(tmp_path / "out"))
    assert not any(SECRET.encode() in content for content in bucket.contents("out").values())


@pytest.mark.heavy
def test_a_scan_is_downloaded_once_and_not_at_all_by_a_second_run(bucket, endpoint, tmp_path):
    url = bucket.put(dataset(tmp_path / "in"), "in")

    def downloads(**options):
        gate(endpoint)
        reports = whe.process_many(
            url, f"{bucket.url}/out", preset="ct", others="copy", storage_options=bucket.options, **options
        )
        found = Counter()
        for _, method, path, size in gate(endpoint):
            found[path.partition("/in/")[2]] += size * (method == "GET")
        return {each.status for each in reports}, +found

    _, first = downloads()
    for name in ("imagesTr/0_0000.nii.gz", "more/ct [1].nii.gz", "more/plain.nii"):
        assert 1 <= first[name] / (tmp_path / "in" / name).stat().st_size <= 1.1, name
    statuses, second = downloads()
    assert statuses == {"unchanged"} and second.keys() == {"", "dataset.json"}
    bucket.put(save_nifti(tmp_path / "new.nii.gz", torso(seed=9)), "in/imagesTr/1_0000.nii.gz")
    bucket.system.rm([f"{bucket.name}/in/{name}" for name in ("imagesTr/2_0000.nii.gz", "labelsTr/2.nii.gz")])
    statuses, third = downloads(prune=True)
    assert statuses == {"unchanged", "done", "removed"} and third.keys() - second.keys() == {"imagesTr/1_0000.nii.gz"}


def test_a_half_uploaded_series_is_refused_and_then_completed(bucket, endpoint, tmp_path):
    source, target = dicom.save(tmp_path / "a", dicom.slices(ct())), f"{bucket.url}/b"
    gate(endpoint, deny=["000004.dcm"])
    with pytest.raises(whe.WheError):
        whe.process(source, target, format="dicom", storage_options=bucket.options)
    gate(endpoint)
    with pytest.raises(whe.WheError, match="not uploaded to the end"):
        whe.open_volume(target, storage_options=bucket.options)
    whe.process(source, target, format="dicom", storage_options=bucket.options)
    assert voxels(target, storage_options=bucket.options).shape == ct().shape


def test_a_public_bucket_a_config_file_previews_and_the_index(bucket, endpoint, tmp_path, cli, monkeypatch):
    url = bucket.put(save_nifti(tmp_path / "a.nii.gz", torso()), "in/a.nii.gz", ACL="public-read")
    (tmp_path / "c.toml").write_text(f'[storage_options]\nendpoint_url = "{endpoint}"\n')
    config = ("--config", tmp_path / "c.toml")
    cli("map", url, f"{bucket.url}/b.nii", "--preview", f"{bucket.url}/b.png", *config)
    cli("batch", f"{bucket.url}/in", f"{bucket.url}/out", "--preview", *config)
    assert bucket.contents("b.png")[""].startswith(b"\x89PNG")
    assert b'href="a.nii.gz"' in bucket.contents("out")["index.html"]
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    fsspec.get_filesystem_class("s3").clear_instance_cache()
    assert "--anonymous" in cli("info", url, *config, code=2).err
    facts = json.loads(cli("info", url, "--anonymous", "--json", *config).out)
    assert (facts["source"], facts["values"]) == (url, "HU")
    fsspec.get_filesystem_class("s3").clear_instance_cache()


def test_a_signature_shows_nowhere(bucket, tmp_path, cli, caplog):
    caplog.set_level(logging.DEBUG, "whe_dask")
    bucket.put(save_nifti(tmp_path / "a.nii.gz", torso()), "a.nii.gz")
    good, absent = (bucket.system.url(f"{bucket.name}/{name}") for name in ("a.nii.gz", "absent.nii.gz"))
    printed = [
        *cli("map", good, tmp_path / "b.nii", "--json"),
        *cli("info", good),
        *cli("map", absent, tmp_path / "c.nii", code=2),
        repr(whe.process_many([good, absent], tmp_path / "out")),
    ]
    assert np.array_equal(voxels(tmp_path / "b.nii"), voxels(tmp_path / "out/a.nii.gz"))
    written = b"".join([contents(tmp_path / "b.nii"), *contents(tmp_path / "out").values()]).decode("latin-1")
    assert "Signature" in good and "Signature" not in "".join([*printed, written, caplog.text])


def test_staging_keeps_to_its_budget_and_clears_what_a_killed_run_left(bucket, tmp_path, monkeypatch):
    url = bucket.put(save_nifti(tmp_path / "a.nii", ct()), "a.nii")
    save_nifti(tmp_path / "tmp/whe-stage-killed/s3/a.nii", ct())
    monkeypatch.setattr(shutil, "disk_usage", lambda _: type("Usage", (), {"free": 6000}))
    with pytest.raises(whe.WheError, match=r"s3://\w+/a.nii needs .* set TMPDIR"):
        whe.open_volume(url, storage_options=bucket.options)


@pytest.mark.parametrize("name", ["b.zarr", "b.nii.gz"])
def test_colour_goes_to_a_bucket_and_back(bucket, tmp_path, name):
    source, target = save_nifti(tmp_path / "a.nii", torso()), f"{bucket.url}/{name}"
    whe.process(source, target, preset="ct-colour", storage_options=bucket.options)
    assert np.array_equal(
        voxels(target, storage_options=bucket.options), whe.tone_map(torso(), spacing=0.75, preset="ct-colour")
    )


@pytest.mark.parametrize("spelling", ["s3:///{}/in", "S3A:////{}/in/", "s3://{}//in", "s3://{}/out/../in/."])
def test_another_spelling_of_the_source_is_the_source(bucket, tmp_path, spelling):
    url = bucket.put(save_nifti(tmp_path / "in/a.nii", ct()).parent, "in")
    before, target = bucket.contents(""), spelling.format(bucket.name)
    options = {"overwrite": True, "storage_options": bucket.options}
    with pytest.raises(whe.WheError, match="source folder too"):
        whe.process_many(url, target, **options)
    with pytest.raises(whe.WheError, match="would overwrite"):
        whe.process(f"{url}/a.nii", f"{target}/a.nii", **options)
    assert bucket.contents("") == before


def test_an_object_with_a_folders_name_does_not_lead_copies_over_results(bucket, tmp_path):
    save_nifti(tmp_path / "in/imagesTr/a_0000.nii.gz", ct())
    source = bucket.put(tmp_path / "in", "in")
    bucket.system.pipe({f"{bucket.name}/in/imagesTr": b"", f"{bucket.name}/out/imagesTr/mine.txt": b"mine"})
    options = {"preset": "ct", "others": "copy", "storage_options": bucket.options}
    for overwrite in (False, False, True):
        whe.process_many(source, f"{bucket.url}/out", overwrite=overwrite, **options)
        assert results(bucket.contents("out")).keys() == {"imagesTr/a_0000.nii.gz", "imagesTr/mine.txt"}
        assert voxels(f"{bucket.url}/out/imagesTr/a_0000.nii.gz", storage_options=bucket.options).dtype == np.uint8


@pytest.mark.heavy
def test_many_labels_take_few_requests(bucket, endpoint, tmp_path):
    for scan in range(3):
        save_nifti(tmp_path / f"in/s{scan}/ct.nii.gz", torso())
        for label in range(40):
            save_nifti(tmp_path / f"in/s{scan}/segmentations/{label}.nii.gz", (torso() > 10 * label).astype("u1"))
    source, options = bucket.put(tmp_path / "in", "in"), {"preset": "ct", "others": "copy"}
    gate(endpoint)
    for statuses, most in (({"done", "copied"}, 7 * 123), ({"unchanged"}, 30)):
        reports = whe.process_many(source, f"{bucket.url}/out", storage_options=bucket.options, **options)
        assert {each.status for each in reports} == statuses
        assert len(gate(endpoint)) <= most


def test_an_untested_store_is_said_once_and_one_that_is_slow_is_named(tmp_path, caplog, monkeypatch):
    def slowly(*arguments, **options):
        monkeypatch.setattr(MemoryFileSystem, "put_file", put_file)
        wait_for(lambda: "Still waiting for memory://" in caplog.text, 20)
        return put_file(*arguments, **options)

    put_file = MemoryFileSystem.put_file
    monkeypatch.setattr(MemoryFileSystem, "put_file", slowly)
    monkeypatch.setattr("whe_dask.storage.waiting.SILENCE_SECONDS", 0.1)
    whe.process(save_nifti(tmp_path / "a.nii", ct()), f"memory://{tmp_path.name}/b.nii")
    assert caplog.text.count("not tested with memory://") == 1


def test_a_copy_that_is_cut_short_does_not_count(tmp_path, monkeypatch):
    monkeypatch.setattr(MemoryFileSystem, "put_file", lambda system, _, path: system.pipe_file(path, b""))
    reports = whe.process_many(dataset(tmp_path / "in"), f"memory://{tmp_path.name}/out", others="copy")
    assert all("did not arrive whole" in each.cause for each in reports)


@pytest.mark.parametrize("lacking", ["0/zarr.json", "0/c.0.0.0"])
def test_a_batch_takes_no_half_uploaded_level_for_an_edit(tmp_path, bucket, endpoint, lacking):
    save_nifti(tmp_path / "in/a.nii", ct())
    options = {"format": "zarr", "convert": True, "storage_options": bucket.options}
    gate(endpoint, deny=[f"a.zarr/{lacking}"])
    assert whe.process_many(tmp_path / "in", f"{bucket.url}/out", **options)[0].status == "failed"
    gate(endpoint)
    assert whe.process_many(tmp_path / "in", f"{bucket.url}/out", **options)[0].status == "done"
    assert np.array_equal(voxels(f"{bucket.url}/out/a.zarr", storage_options=bucket.options), ct())
