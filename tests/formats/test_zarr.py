import json
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import ngff_zarr
import numcodecs
import numpy as np
import pytest
import zarr
from ome_zarr_models.v05.image import Image

import whe_dask as whe
from tests.support.scans import SPACING, contents, ct, save_nifti, save_zarr, voxels


def test_other_readers_accept_the_pyramid(tmp_path):
    values = ct((5, 301, 280))
    whe.process(save_nifti(tmp_path / "a.nii", values), tmp_path / "b.zarr")
    model = Image.from_zarr(zarr.open_group(tmp_path / "b.zarr", mode="r"))
    assert len(model.ome_attributes.multiscales[0].datasets) == 3
    fine, coarse, _ = ngff_zarr.from_ngff_zarr(str(tmp_path / "b.zarr")).images
    expected = whe.tone_map(values, spacing=SPACING)
    assert np.array_equal(fine.data.compute(), expected)
    assert np.abs(coarse.data.compute() - expected[:, :300].reshape(5, 150, 2, 140, 2).mean(axis=(2, 4))).max() <= 0.5
    assert (fine.scale, fine.axes_units["x"]) == ({"z": 2.5, "y": 0.75, "x": 0.75}, "millimeter")
    assert (coarse.scale["x"], coarse.translation["x"]) == (1.5, fine.translation["x"] + 0.375)


@pytest.mark.parametrize("mode", ["slice", "volume"])
def test_the_stores_files_depend_on_neither_chunks_nor_workers(tmp_path, mode):
    values, stores = ct((23, 150, 140)), []
    for number, chunks in enumerate([(1, 150, 140), (7, 64, 33), (13, 100, 140), (23, 40, 40)]):
        source = save_zarr(tmp_path / f"{number}.zarr", values, chunks)
        whe.process(source, tmp_path / f"out{number}.zarr", workers=number + 1, mode=mode, levels=64)
        stores.append(contents(tmp_path / f"out{number}.zarr"))
    assert all(store == stores[0] for store in stores)
    assert np.array_equal(voxels(tmp_path / "out0.zarr"), whe.tone_map(values, mode=mode, levels=64))


def test_axes_and_units_of_other_tools(tmp_path):
    scale = {"z": 2500, "y": 750, "x": 500}
    image = ngff_zarr.to_ngff_image(ct()[None, None], "tczyx", scale, axes_units=dict.fromkeys("zyx", "micrometer"))
    ngff_zarr.to_ngff_zarr(str(tmp_path / "a.zarr"), ngff_zarr.to_multiscales(image, []), version="0.4")
    volume = whe.open_volume(tmp_path / "a.zarr")
    assert volume.spacing == pytest.approx((2.5, 0.75, 0.5))
    assert np.array_equal(volume.data.compute(), ct())
    assert np.array_equal(voxels(save_zarr(tmp_path / "b.zarr", ct().T, dimension_names="xyz")), ct())


def test_a_group_is_opened_only_if_it_leaves_no_choice(tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr")
    group.create_array("ct", data=ct())
    assert np.array_equal(voxels(tmp_path / "a.zarr"), ct())
    group.create_array("pet", data=ct())
    with pytest.raises(whe.WheError, match="holds ct, pet"):
        whe.open_volume(tmp_path / "a.zarr")


@pytest.mark.heavy
def test_limits_are_above_micro_ct(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(10000, 4096, 4096), chunks=(64, 256, 256), dtype="u2")
    zarr.create_array(tmp_path / "b.zarr", shape=(10**7, 10**5, 10**5), chunks=(64, 256, 256), dtype="u2")
    assert whe.process(tmp_path / "a.zarr", tmp_path / "out.zarr", memory="4GB", dry_run=True).plan.memory < 4e9
    with pytest.raises(whe.WheError, match="past the limits"):
        whe.open_volume(tmp_path / "b.zarr")


def test_a_newer_format_version_is_refused(tmp_path):
    whe.process(save_nifti(tmp_path / "a.nii", ct()), tmp_path / "b.zarr")
    group = json.loads((tmp_path / "b.zarr/zarr.json").read_text())
    group["attributes"]["whe"]["format_version"] += 1
    (tmp_path / "b.zarr/zarr.json").write_text(json.dumps(group))
    with pytest.raises(whe.WheError, match="Upgrade"):
        whe.open_volume(tmp_path / "b.zarr")


def edited(store, change):
    group = json.loads((store / "zarr.json").read_text())
    change(group["attributes"]["ome"]["multiscales"][0])
    (store / "zarr.json").write_text(json.dumps(group))
    return whe.open_volume(store)


def test_metadata_that_someone_corrected_outranks_our_record(tmp_path):
    whe.convert(save_nifti(tmp_path / "a.nii", ct()), store := tmp_path / "a.zarr")
    steps = [{"type": "scale", "scale": [0.025, 0.007, 0.007]}]
    edited(store, lambda image: image["datasets"][0].update(coordinateTransformations=steps))
    volume = edited(store, lambda image: [axis.update(unit="decimeter") for axis in image["axes"]])
    assert (volume.spacing, volume.orientation) == (pytest.approx((2.5, 0.7, 0.7)), "SPL")
    save_zarr(store / "scale", np.array([0.05, 0.01, 0.01]))
    steps = [{"type": "scale", "path": "scale"}]
    edited(store, lambda image: image["datasets"][0].update(coordinateTransformations=steps))
    whe.convert(store, tmp_path / "b.nii")
    assert whe.open_volume(tmp_path / "b.nii").spacing == pytest.approx((5, 1, 1))


@pytest.mark.parametrize("empty", [False, True])
def test_a_result_that_lost_a_shard_is_refused(tmp_path, empty):
    whe.process(save_nifti(tmp_path / "a.nii", ct((40, 128, 128))), tmp_path / "a.zarr")
    opened, shard = whe.open_volume(tmp_path / "a.zarr"), tmp_path / "a.zarr/0/c.1.0.0"
    shard.write_bytes(b"") if empty else shard.unlink()
    for action in (opened.data.compute, lambda: whe.open_volume(tmp_path / "a.zarr")):
        with pytest.raises(whe.WheError, match=r"c\.1\.0\.0 is missing or empty"):
            action()


@pytest.mark.parametrize(
    ("missing", "scheduler"), [(404, "threads"), (403, "threads"), pytest.param(403, "local", marks=pytest.mark.heavy)]
)
def test_over_http_without_listings(tmp_path, cli, missing, scheduler):
    class Handler(SimpleHTTPRequestHandler):
        def send_head(self):
            return super().send_head() if Path(self.translate_path(self.path)).is_file() else self.send_error(missing)

        def log_message(self, *_):
            pass

    values = ct((8, 24, 20))
    values[2:4] = 0  # A chunk of the fill value is not stored.
    save_zarr(tmp_path / "a.zarr", values, (2, 24, 20))
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            cli("map", f"{url}/a.zarr", tmp_path / "b.nii", "--scheduler", scheduler, "--workers", 1)
            assert "no Zarr metadata" in cli("info", f"{url}/absent.zarr", code=2).err
        finally:
            server.shutdown()
    assert np.array_equal(voxels(tmp_path / "b.nii"), whe.tone_map(values))


@pytest.mark.parametrize(
    ("version", "name"), [(3, "zstd"), (3, "gzip"), (3, "blosc"), (2, "zstd"), (2, "zlib"), (2, "bz2")]
)
def test_a_chunk_that_unpacks_to_far_more_than_its_size_is_refused_unread(tmp_path, version, name):
    codecs = {"zstd": zarr.codecs.ZstdCodec(), "gzip": zarr.codecs.GzipCodec(), "blosc": zarr.codecs.BloscCodec()}
    codec = numcodecs.get_codec({"id": name})
    options = {"zarr_format": version, "compressors": codecs[name] if version == 3 else codec}
    source = save_zarr(tmp_path / "a.zarr", ct(), ct().shape, **options)
    assert np.array_equal(voxels(source), ct())
    (source / ("c/0/0/0" if version == 3 else "0.0.0")).write_bytes(codec.encode(bytes(40_000_000)))
    with pytest.raises(whe.WheError, match="would unpack to more than"):
        whe.process(source, tmp_path / "b.nii")


def test_chunks_far_larger_than_their_array_are_refused(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(4, 64, 64), chunks=(1000, 2000, 2000), dtype="i2")
    with pytest.raises(whe.WheError, match="far larger than the array"):
        whe.process(tmp_path / "a.zarr", tmp_path / "b.nii", memory="1GB")


def test_a_shard_is_read_in_part_from_a_web_server_without_ranges(tmp_path):
    """Python's own server sends the whole file for any range."""
    zarr.create_array(tmp_path / "a.zarr", data=ct(), chunks=(2, 12, 10), shards=(6, 24, 20))
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        scan = whe.open_volume(f"http://127.0.0.1:{server.server_port}/a.zarr")
        parts = [scan.reader.read(0, np.s_[z : z + 2, 0:12, 0:10]) for z in (0, 2, 4)]
        server.shutdown()
    assert np.array_equal(np.concatenate(parts), ct()[:, :12, :10])
