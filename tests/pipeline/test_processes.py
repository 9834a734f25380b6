"""Many small scans go to worker processes."""

import json
import signal
import subprocess
import sys

import psutil
import pytest

import whe_dask as whe
from tests.support.processes import running, wait_for
from tests.support.scans import contents, ct, names, save_nifti

# It has no __main__ guard. Few scans take the way of many.
SCRIPT = """
import psutil, sys, time, whe_dask as whe
from whe_dask.pipeline.execution import threads
threads._PROCESSES_PAY_SECONDS = 0
print("started", flush=True)

def progress(stage, done, total):
    if (stage, done) == ("Volumes", 1):
        workers = [each for each in psutil.Process().children() if "popen_loky" in " ".join(each.cmdline())]
        print(len(workers), flush=True)
        {}

whe.process_many("in", "out", convert=True, format="nrrd", workers=2, memory=sys.argv[1], progress=progress)
"""


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Writes it, with a statement for when the first scan is done, and gives its command."""
    monkeypatch.chdir(tmp_path)
    for number in range(60):
        save_nifti(tmp_path / f"in/{number}.nii", ct((2, 12, 12), number))

    def written(statement="pass", memory="2GB"):
        (tmp_path / "script.py").write_text(SCRIPT.format(statement))
        return [sys.executable, "script.py", memory]

    return written


def results(folder):
    return {name: own for name, own in contents(folder).items() if name.suffix == ".nrrd"}


def test_a_script_without_a_guard_runs_once_and_gives_the_results_of_threads(script, tmp_path):
    done = subprocess.run(script(), capture_output=True, text=True, check=True)
    assert (done.stdout.split(), done.stderr) == (["started", "2"], "")
    whe.process_many("in", "threads", convert=True, format="nrrd")
    assert results(tmp_path / "out") == results(tmp_path / "threads") and len(results(tmp_path / "out")) == 60


@pytest.mark.heavy
def test_little_memory_keeps_to_threads(script):
    assert subprocess.run(script(memory="1GB"), capture_output=True, check=True).stdout.split() == [b"started", b"0"]


@pytest.mark.heavy
def test_threads_go_on_if_a_process_dies(script, tmp_path):
    done = subprocess.run(script("workers and workers[0].kill()"), capture_output=True, text=True, check=True)
    assert "threads go on" in done.stderr and "Traceback" not in done.stderr
    assert json.loads((tmp_path / "out/whe-report.json").read_text())["counts"] == {"done": 60}


@pytest.mark.heavy
@pytest.mark.posix("signals")
@pytest.mark.parametrize("number", ["SIGINT", "SIGKILL"])
def test_workers_end_with_their_batch(script, tmp_path, number):
    with running(*script("time.sleep(60)"), stdout=subprocess.PIPE) as batch:
        assert [batch.stdout.readline().strip() for _ in range(2)] == [b"started", b"2"]
        children = psutil.Process(batch.pid).children()
        batch.send_signal(getattr(signal, number))
        batch.wait(30)
    wait_for(lambda: all(not each.is_running() or each.status() == psutil.STATUS_ZOMBIE for each in children), 10)
    reports = whe.process_many("in", "out", convert=True, format="nrrd")
    assert {each.status for each in reports} == {"done", "unchanged"}
    assert [name for name in names(tmp_path / "out") if name.startswith(".")] == [".whe-batch"]
