"""0.1.0.zip holds a phantom, and what commit 4480fab made of it with `COMMANDS`. Never write it again."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import whe_dask as whe
from tests.support.scans import voxels

COMMANDS = {
    "a.zarr": "map in/scan.nii.gz a.zarr",
    "b.nii.gz": "map in/scan.nii.gz b.nii.gz --mode volume --mask body",
    "c.tif": "map in/scan.nii.gz c.tif --preset lung --dtype uint16",
    "d.png": "map series/3.dcm d.png --preset paper",
    "e": "map series e --format dicom --preset soft-tissue",
    "f.nii": "map in/scan.nii.gz f.nii --config sweep.toml",
    "g.zarr": "convert series g.zarr",
    "h.nii": "map series h.nii --preset brain --mask fov",
    "out/scan.nii.gz": "batch in out --clip-limit 4",
}


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("0.1.0.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_result_opens_is_replaced_and_stays_the_same(cli, name):
    before = whe.open_volume(name)
    values = before.data.compute().astype(int)
    assert values.shape == (1 if name == "d.png" else 6, 64, 64)
    assert name == "e" or before.record["version"] == "0.1.0"
    cli(*COMMANDS[name].split(), "--overwrite")
    after = whe.open_volume(name)
    assert np.abs(voxels(name) - values).max() <= 1 and np.allclose(after.affine, before.affine)
    assert name == "e" or after.record["version"] == whe.__version__


def test_a_batch_knows_its_targets():
    """A stamp of 0.1.0 has the files' paths and times, which unpacking has changed. So it is made again, as then."""

    def fingerprint(file, *facts):
        status, digest = file.stat(), hashlib.sha256(json.dumps(facts).encode())
        digest.update(
            json.dumps([str(file), "", f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"]).encode()
        )
        return digest.hexdigest()[:32]

    source, result = Path("in/scan.nii.gz").resolve(), Path("out/scan.nii.gz").resolve()
    settings = dict(list(whe.Settings(clip_limit=4).as_dict().items())[:12])
    (stamp,), before = Path("out/.whe-batch").glob("*.json"), result.read_bytes()
    stamp.write_text(json.dumps([fingerprint(source, settings, "nii.gz", None, None, "resample"), fingerprint(result)]))
    for _ in range(2):
        assert [report.status for report in whe.process_many("in", "out", clip_limit=4)] == ["unchanged"]
    assert result.read_bytes() == before
    assert [report.status for report in whe.process_many("in", "out", clip_limit=5)] == ["done"]
