"""One suite of conformance, on every store that the manual names. fsspec itself fills and reads them."""

import json
import uuid

import fsspec
import numpy as np
import psutil
import pytest

import whe_dask as whe
from tests.pipeline.test_object_stores import dataset, results
from tests.support import dicom, servers
from tests.support.processes import WHE, running, wait_for
from tests.support.scans import contents, ct, save_nifti, save_zarr, torso, voxels

OPTIONS = {"preset": "ct", "others": "copy"}


class Place:
    """An empty folder in a store."""

    def __init__(self, url, options):
        self.url, self.options = f"{url}/{uuid.uuid4().hex[:8]}", options
        self.system, self.path = fsspec.url_to_fs(self.url, skip_instance_cache=True, **options)

    def put(self, folder, name):
        for file in filter(lambda each: each.is_file(), folder.rglob("*")):
            self.system.put_file(str(file), f"{self.path}/{name}/{file.relative_to(folder)}")
        return f"{self.url}/{name}"

    def files(self, name):
        self.system.invalidate_cache()
        return [each.removeprefix(f"{self.path}/{name}/") for each in self.system.find(f"{self.path}/{name}")]

    def contents(self, name):
        return {file: self.system.cat_file(f"{self.path}/{name}/{file}") for file in self.files(name)}


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(each, id=each.__name__, marks=pytest.mark.xdist_group(each.__name__)) for each in servers.SERVERS
    ],
)
def server(request, tmp_path_factory):
    with request.param(tmp_path_factory.mktemp("server")) as found:
        yield (*found, request.param)


@pytest.fixture
def place(server):
    return Place(*server[:2])


@pytest.mark.parametrize(
    ("source", "target", "format"), [("a.nii", "b.nii.gz", None), ("series", "b", "dicom"), ("a.zarr", "b.zarr", None)]
)
def test_map_in_each_direction(place, tmp_path, source, target, format):
    # Large enough to be fetched in pieces.
    save_nifti(tmp_path / "in/a.nii", torso((17, 512, 512)) if source == "a.nii" else ct())
    save_nifti(tmp_path / "in/a.nii2/other.nii", ct())
    save_zarr(tmp_path / "in/a.zarr", ct(), (2, 24, 20))
    dicom.save(tmp_path / "in/series", dicom.slices(ct((60, 24, 20))), name="scan #{}.dcm")
    url, options = place.put(tmp_path / "in", "in"), {"format": format, "storage_options": place.options}
    whe.process(tmp_path / "in" / source, tmp_path / "local" / target, format=format)
    whe.process(f"{url}/{source}", tmp_path / "down" / target, **options)
    whe.process(tmp_path / "in" / source, there := f"{place.url}/out/deep/{target}", **options)
    with pytest.raises(whe.WheError, match="--overwrite"):
        whe.process(f"{url}/{source}", there, **options)
    whe.process(f"{url}/{source}", there, overwrite=True, **options)
    assert place.contents("out/deep") == results(contents(tmp_path / "local")) == results(contents(tmp_path / "down"))
    assert np.array_equal(voxels(there, storage_options=place.options), voxels(tmp_path / "local" / target))
    with pytest.raises(whe.WheError, match=r"does not exist|no Zarr"):
        whe.open_volume(f"{url}/no-{source}", storage_options=place.options)


def test_a_shard_is_read_in_part(place, tmp_path):
    save_zarr(tmp_path / "in/a.zarr", ct(), (2, 12, 10), shards=(6, 24, 20))
    scan = whe.open_volume(f"{place.put(tmp_path / 'in', 'in')}/a.zarr", storage_options=place.options)
    assert np.array_equal(scan.reader.read(0, np.s_[2:4, 12:24, 0:10]), ct()[2:4, 12:, :10])


def test_batch_in_each_direction_and_again(place, server, tmp_path, caplog):
    url, options = place.put(dataset(tmp_path / "in"), "in"), OPTIONS | {"storage_options": place.options}
    whe.process_many(tmp_path / "in", tmp_path / "local", **OPTIONS)
    expected = results(contents(tmp_path / "local"))
    for source, target in ((url, tmp_path / "down"), (tmp_path / "in", f"{place.url}/up"), (url, f"{place.url}/out")):
        caplog.clear()
        for statuses in ({"done", "copied"}, {"unchanged"}):
            reports = whe.process_many(source, target, **options)
            assert {each.status for each in reports} == statuses, [each.cause for each in reports]
    assert results(contents(tmp_path / "down")) == results(place.contents("up")) == expected
    assert results(place.contents("out")) == expected
    # Once in each of the last two runs.
    assert caplog.text.count("has no conditional writes") == 2 * (server[2] is servers.s3_without_conditions)
    for name in place.files("in/more/store.zarr"):
        place.system.rm_file(f"{place.path}/in/more/store.zarr/{name}")
    place.system.pipe_file(f"{place.path}/out/dataset.json", b"{}")
    reports = whe.process_many(url, f"{place.url}/out", prune=True, **options)
    assert {each.status for each in reports} == {"unchanged", "removed", "edited"}
    assert not place.system.exists(f"{place.path}/out/more/store.zarr")


def test_a_killed_batch_is_finished_by_the_same_command(place, tmp_path, cli):
    url = place.put(dataset(tmp_path / "in"), "in")
    table = "\n".join(f"{name} = {json.dumps(value)}" for name, value in place.options.items())
    (tmp_path / "c.toml").write_text(f'[storage_options."{place.url}"]\n{table}')
    command = ("batch", url, f"{place.url}/out", "--preset", "ct", "--others", "copy", "--config", tmp_path / "c.toml")
    with running(*WHE, *command) as process:
        wait_for(lambda: any("whe-" not in name for name in place.files("out")) or process.poll() is not None)
        assert process.poll() is None
    cli(*command)
    whe.process_many(tmp_path / "in", tmp_path / "local", **OPTIONS)
    found = {name: content for name, content in place.contents("out").items() if not name.endswith(".partial")}
    assert results(found) == results(contents(tmp_path / "local"))


def test_a_batch_from_another_store_with_other_options(place, bucket, tmp_path):
    source = bucket.put(dataset(tmp_path / "in"), "in")
    options = {"s3://": {"endpoint_url": "http://127.0.0.1:1"}, bucket.url: bucket.options, place.url: place.options}
    reports = whe.process_many(source, f"{place.url}/out", storage_options=options, **OPTIONS)
    assert {each.status for each in reports} == {"done", "copied"}
    assert place.contents("out")["labelsTr/0.nii.gz"] == contents(tmp_path / "in/labelsTr/0.nii.gz")


@pytest.mark.xdist_group("sftp")
def test_an_sftp_server_that_stops_answering_ends_the_run(tmp_path, monkeypatch):
    def stop_server(*_):
        for each in psutil.Process().children(recursive=True):
            if str(tmp_path / "config") in " ".join(each.cmdline()):
                stopped.extend(each.children(recursive=True))
        for each in stopped:
            each.suspend()

    monkeypatch.setattr("whe_dask.storage.waiting.GIVE_UP_SECONDS", 2)
    source, stopped = save_nifti(tmp_path / "a.nii", ct()), []
    with servers.sftp(tmp_path) as (url, options):
        try:
            with pytest.raises(whe.WheError, match="has given no answer for 2 seconds"):
                whe.convert(source, f"{url}/b.nii", storage_options=options, progress=stop_server)
        finally:
            for each in set(stopped):
                each.kill()
