"""A store that takes requests and gives no answer."""

import os
import signal
import subprocess
import time

import pytest

import whe_dask as whe
from tests.support.processes import WHE, running, wait_for
from tests.support.scans import ct, save_nifti
from tests.support.store import gate

pytestmark = pytest.mark.xdist_group("servers")


@pytest.fixture
def dataset(bucket, tmp_path, monkeypatch):
    monkeypatch.setattr("whe_dask.storage.waiting.GIVE_UP_SECONDS", 1)
    for name in "abcdef":
        save_nifti(tmp_path / f"in/{name}.nii", ct())
    return bucket.put(tmp_path / "in", "in"), f"{bucket.url}/out"


def test_a_silent_store_ends_a_batch_and_the_same_call_continues(bucket, endpoint, dataset, monkeypatch):
    def silence(stage, done, total):
        if (stage, done) == ("Volumes", 0):
            gate(endpoint, delay=5)

    with pytest.raises(whe.WheError, match=f"{bucket.url} has given no answer for 1 seconds") as caught:
        whe.process_many(*dataset, storage_options=bucket.options, workers=2, progress=silence)
    assert caught.value.exit_code == 1
    gate(endpoint)
    time.sleep(0.25)
    monkeypatch.setattr("whe_dask.storage.waiting.GIVE_UP_SECONDS", 120)
    assert whe.process_many(*dataset, storage_options=bucket.options, include="a.nii")[0].status == "done"


def test_a_long_transfer_is_no_silence(bucket, endpoint, dataset, tmp_path):
    gate(endpoint, delay=1.5, only="a.nii", method="PUT")
    whe.convert(tmp_path / "in/a.nii", f"{bucket.url}/a.nii", storage_options=bucket.options)
    assert bucket.contents("a.nii")


@pytest.mark.heavy
@pytest.mark.parametrize("signals", [[signal.SIGINT] * 2, [signal.SIGTERM]], ids=["Ctrl-C twice", "SIGTERM"])
def test_a_batch_can_be_stopped_while_its_store_is_silent(bucket, endpoint, dataset, tmp_path, signals):
    (config := tmp_path / "c.toml").write_text(f'[storage_options.s3]\nendpoint_url = "{endpoint}"')
    # A shell's background jobs inherit an ignored SIGINT.
    options = {"stderr": subprocess.PIPE, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with running(*WHE, "batch", *dataset, "--config", config, env=environment, **options) as process:
        wait_for(lambda: any("whe-lock" in path for _, _, path, _ in gate(endpoint)))
        gate(endpoint, delay=60)
        for each in signals:
            time.sleep(1)
            process.send_signal(each)
        said = process.communicate(timeout=15)[1].decode()
    assert process.returncode == 130 and "Interrupted" in said and "Traceback" not in said
