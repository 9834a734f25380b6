"""With real `dask scheduler` and `dask worker` processes and moto's S3 server, all on loopback."""

import gc
import json
import os
import re
import socket
import sys
import time
import uuid
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import dask
import fsspec
import numpy as np
import psutil
import pytest
import zarr
from distributed import Client, Security

import whe_dask as whe
from tests.support import dicom
from tests.support.processes import WHE, finished_steps, interrupt_after, running, wait_for
from tests.support.scans import SPACING, contents, ct, save_nifti, save_zarr, voxels
from whe_dask.config import read_toml
from whe_dask.errors import RunError
from whe_dask.formats.zarr.writer import ZarrWriter
from whe_dask.pipeline.execution.cluster import LocalProcesses
from whe_dask.pipeline.execution.queues import jobqueue_cluster
from whe_dask.pipeline.execution.resources import Resources
from whe_dask.storage import places
from whe_dask.storage.chunks import ChunkedArray
from whe_dask.storage.stores import StoredArray

pytestmark = pytest.mark.xdist_group("servers")

VALUES = ct((16, 260, 260))
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
DASK = [sys.executable, "-m", "dask"]


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@pytest.fixture(scope="module")
def bucket(endpoint):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        fsspec.filesystem("s3").mkdir(name := uuid.uuid4().hex)
        yield f"s3://{name}"


def start_worker(file, name):
    """In a working directory of its own."""
    options = ["--nthreads", 1, "--no-nanny", "--name", name, *LOOPBACK]
    return running(*DASK, "worker", "--scheduler-file", file, *options, cwd=file.parent)


@contextmanager
def worker(cluster, name):
    """One more, for a while."""
    client, file = cluster
    with start_worker(file, name) as process:
        wait_for(lambda: len(client.nthreads()) == 3)
        yield process
    wait_for(lambda: len(client.nthreads()) == 2)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, bucket):
    """A client and the scheduler file. The bucket comes first, so that the workers inherit its address."""
    folder = tmp_path_factory.mktemp("cluster")
    file = folder / "scheduler.json"
    with (
        running(*DASK, "scheduler", "--port", 0, "--scheduler-file", file, *LOOPBACK, cwd=folder),
        start_worker(file, "a"),
        start_worker(file, "b"),
        Client(scheduler_file=file, set_as_default=False, timeout=120) as client,
    ):
        client.wait_for_workers(2)
        yield client, file


@pytest.mark.parametrize(
    "settings", [{}, {"mode": "volume", "mask": "body"}, {"preset": "ct-colour", "hu_offset": 0}], ids=str
)
def test_same_bytes_as_threads_and_no_voxels_through_the_client(cluster, tmp_path, monkeypatch, settings):
    monkeypatch.chdir(tmp_path)
    save_zarr("a.zarr", VALUES, (16, 100, 100))
    whe.process("a.zarr", "threads.zarr", **settings)
    for holder, method in (
        (StoredArray, "__getitem__"),
        (ChunkedArray, "__getitem__"),
        (ZarrWriter, "write"),
        (ChunkedArray, "write"),
    ):
        monkeypatch.delattr(holder, method)
    whe.process("a.zarr", "cluster.zarr", client=cluster[0], **settings)
    assert contents(tmp_path / "cluster.zarr") == contents(tmp_path / "threads.zarr")


def test_by_address_and_by_scheduler_file(cluster, tmp_path, cli):
    scan = dicom.save(tmp_path / "scan", dicom.slices(ct((1, 60, 70))))
    for name, where in (("a.nii.gz", "threads"), ("b.nii.gz", cluster[0].scheduler.address), ("c.nii.gz", cluster[1])):
        cli("map", scan, tmp_path / name, "--scheduler", where, "--preset", "paper")
        assert contents(tmp_path / name) == contents(tmp_path / "a.nii.gz")


def test_workers_share_the_levels_of_slices_and_keep_none_afterwards(cluster, tmp_path):
    def slices_in_memory():
        gc.collect()
        return sum(type(each).__name__ == "Levelled" for each in gc.get_objects())

    source = save_zarr(tmp_path / "a.zarr", ct((3, 256, 256)) // 10)
    settings = {"value_range": (-1024, 3071), "downscale": 1, "levels": 2048, "dtype": "float32"}
    assert whe.process(source, tmp_path / "b.zarr", client=cluster[0], **settings).plan.parts > 2
    assert np.array_equal(voxels(tmp_path / "b.zarr"), whe.tone_map(voxels(source), workers=1, **settings))
    wait_for(lambda: not any(cluster[0].run(slices_in_memory).values()))


def test_losing_a_worker_changes_no_byte(cluster, tmp_path):
    source = save_nifti(tmp_path / "a.nii.gz", VALUES)
    whe.process(source, tmp_path / "threads.zarr", downscale=3)
    with worker(cluster, "doomed") as doomed:

        def kill(stage, done, total):
            if stage == "Mapping" and done == 1:
                doomed.kill()

        whe.process(source, tmp_path / "cluster.zarr", client=cluster[0], downscale=3, progress=kill)
        assert doomed.wait(5) != 0
    assert contents(tmp_path / "cluster.zarr") == contents(tmp_path / "threads.zarr")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("import whe_dask.version as v; v.VERSION = '0.0.1'", "has whe-dask 0.0.1"),
        ("import sys; sys.modules['whe_dask.storage.places'] = None", "cannot import whe-dask"),
        ("import whe_dask.storage.places as p; p.exists = lambda place: False", "cannot see"),
    ],
)
def test_an_unfit_worker_is_named_before_work_starts(cluster, tmp_path, fault, message):
    client = cluster[0]
    with worker(cluster, "odd"):
        (address,) = (key for key, each in client.scheduler_info()["workers"].items() if each["name"] == "odd")
        client.run(lambda: exec(fault), workers=[address])
        with pytest.raises(whe.WheError, match=f"^Worker {address} {message}"):
            whe.process(save_zarr(tmp_path / "a.zarr", ct()), tmp_path / "b.zarr", client=client)
    assert not (tmp_path / "b.zarr").exists()


@pytest.mark.parametrize("is_replaced_by_an_unfit_one", [False, True])
@pytest.mark.heavy
def test_the_last_worker_dies(tmp_path, cli, monkeypatch, is_replaced_by_an_unfit_one):
    source, file = save_zarr(tmp_path / "a.zarr", VALUES, (2, 260, 260)), tmp_path / "scheduler.json"
    (tmp_path / "older.py").write_text("import whe_dask.version as v; v.VERSION = '0.0.1'")
    command = [*DASK, "worker", "--scheduler-file", file, "--nthreads", 1, "--no-nanny", *LOOPBACK]
    with ExitStack() as stack:
        stack.enter_context(running(*DASK, "scheduler", "--port", 0, "--scheduler-file", file, *LOOPBACK))
        only = stack.enter_context(running(*command))
        wait_for(lambda: file.exists() and file.stat().st_size)  # Dask creates it, and only then fills it.

        def kill(stage, done, total):
            if (stage, done) == ("Mapping", 1):
                only.kill()
                if is_replaced_by_an_unfit_one:
                    stack.enter_context(running(*command, "--preload", tmp_path / "older.py"))
                else:
                    monkeypatch.setattr("whe_dask.pipeline.execution.cluster.PATIENCE_SECONDS", 1)

        with pytest.raises(RunError, match="has whe-dask 0.0.1" if is_replaced_by_an_unfit_one else "no workers"):
            whe.process(source, tmp_path / "b.zarr", scheduler=file, downscale=3, progress=kill)
    assert "Continuing" in cli("map", source, tmp_path / "b.zarr", "--downscale", 3).err


@pytest.mark.posix("permissions by user")
def test_a_queues_scheduler_turns_strangers_away(tmp_path):
    options = {"cores": 1, "memory": "1GB", "scheduler_options": {"host": "127.0.0.1"}}
    with jobqueue_cluster("slurm", options | {"shared_temp_directory": str(tmp_path)}) as queue:
        secrets = re.findall(r"--tls-key (\S+)", queue.job_script())
        assert secrets and all(Path(file).stat().st_mode & 0o077 == 0 for file in secrets)
        with Client(queue, set_as_default=False) as own:
            assert own.run_on_scheduler(lambda: 42) == 42
        address = queue.scheduler_address
        for where, security in ((address.replace("tls:", "tcp:"), None), (address, Security.temporary())):
            with pytest.raises(OSError):
                Client(where, security=security, timeout=1, set_as_default=False)


def test_a_bad_file_keeps_its_message_and_a_batch_goes_on(cluster, tmp_path):
    store = save_zarr(tmp_path / "in/bad.zarr", ct())
    next(path for path in (store / "c").rglob("*") if path.is_file()).write_bytes(b"noise")
    with pytest.raises(whe.WheError, match=r"bad\.zarr is damaged"):
        whe.process(store, tmp_path / "b.zarr", client=cluster[0])
    for name in "ab":
        save_nifti(tmp_path / f"in/{name}.nii.gz", ct())
    reports = whe.process_many(tmp_path / "in", tmp_path / "out", client=cluster[0], mode="volume")
    assert [report.status for report in reports] == ["done", "done", "failed"]
    assert np.array_equal(voxels(tmp_path / "out/a.nii.gz"), whe.tone_map(ct(), spacing=SPACING, mode="volume"))


@pytest.mark.heavy
def test_s3_to_s3_with_resume_and_overwrite(cluster, bucket):
    source, target = f"{bucket}/in [1].zarr", f"{bucket}/results/out.zarr"
    zarr.create_array(source, data=VALUES, chunks=(2, 260, 260))
    whe.process(source, target, client=cluster[0], mode="volume")
    with pytest.raises(whe.WheError, match="--overwrite"):
        whe.process(source, target)
    with pytest.raises(KeyboardInterrupt):
        whe.process(source, target, overwrite=True, workers=1, progress=interrupt_after("Mapping", 2))
    assert np.array_equal(zarr.open_array(f"{target}/0", mode="r")[:], whe.tone_map(VALUES, mode="volume"))
    assert whe.process(source, target, overwrite=True).resumed_slabs == 2
    assert np.array_equal(voxels(target), whe.tone_map(VALUES))
    assert places.names(f"{bucket}/results") == ["out.zarr"]


def test_s3_locks(bucket, tmp_path):
    source, lock = save_zarr(tmp_path / "a.zarr", ct()), f"{bucket}/.locked.zarr.whe-lock"
    holder = {"host": socket.gethostname(), "pid": os.getpid(), "run": "other", "time": time.time()}
    places.write(lock, json.dumps(holder).encode())
    with pytest.raises(whe.WheError, match="Another run"):
        whe.process(source, f"{bucket}/locked.zarr")
    for dead in ({"pid": 2**30}, {"host": "elsewhere", "time": time.time() - 3600}):
        places.write(lock, json.dumps(holder | dead).encode())
        assert whe.process(source, f"{bucket}/locked.zarr", overwrite=True).status == "done"


def test_a_missing_bucket_is_bad_input(bucket, tmp_path, cli):
    assert "s3://absent/a.zarr" in cli("map", "s3://absent/a.zarr", tmp_path / "b.zarr", code=2).err
    assert "cannot be written" in cli("map", save_zarr(tmp_path / "a.zarr", ct()), "s3://absent/b.zarr", code=2).err


@pytest.mark.heavy
def test_a_local_cluster_listens_on_loopback_only(tmp_path):
    source = save_zarr(tmp_path / "a.zarr", VALUES)
    whe.process(source, tmp_path / "threads.zarr")
    with running(*WHE, "map", source, tmp_path / "local.zarr", "--scheduler", "local", "--workers", 2) as process:
        wait_for(lambda: finished_steps(tmp_path / "local.zarr", "source"))
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        addresses = {c.laddr.ip for each in family for c in each.net_connections() if c.status == psutil.CONN_LISTEN}
        assert process.wait(120) == 0
    assert addresses == {"127.0.0.1"}
    assert contents(tmp_path / "local.zarr") == contents(tmp_path / "threads.zarr")


def test_a_local_clusters_plan_counts_its_processes():
    with closing(LocalProcesses(Resources(2 * 10**9, 4))) as executor:
        assert executor.resources().room(4, 0) < Resources(2 * 10**9, 4).room(4, 0) / 10


@pytest.mark.heavy
def test_tls_follows_dasks_configuration(tmp_path):
    secrets = Security.temporary()
    (tmp_path / "cert.pem").write_text(secrets.tls_client_cert)
    (tmp_path / "key.pem").write_text(secrets.tls_client_key)
    settings = {"REQUIRE_ENCRYPTION": "True", "TLS__CA_FILE": tmp_path / "cert.pem"}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        settings |= {f"TLS__{role}__{part.upper()}": tmp_path / f"{part}.pem" for part in ("cert", "key")}
    secured = {"env": os.environ | {f"DASK_DISTRIBUTED__COMM__{name}": str(value) for name, value in settings.items()}}
    port = free_port()
    with (
        running(*DASK, "scheduler", "--protocol", "tls", "--port", port, *LOOPBACK, **secured),
        running(*DASK, "worker", address := f"tls://127.0.0.1:{port}", "--no-nanny", *LOOPBACK, **secured),
        running(
            *WHE, "map", save_zarr(tmp_path / "a.zarr", ct()), tmp_path / "b.zarr", "--scheduler", address, **secured
        ) as run,
    ):
        assert run.wait(120) == 0
    assert np.array_equal(voxels(tmp_path / "b.zarr"), whe.tone_map(ct()))


@pytest.mark.heavy
def test_jobqueue_runs_from_a_config_file(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gc.collect()
    tracebacks = []
    monkeypatch.setattr(sys, "unraisablehook", tracebacks.append)
    Path("queue.toml").write_text(
        'clip_limit = 3\n[cluster]\ntype = "local"\njobs = 1\ncores = 1\nmemory = "2GB"\n'
        'worker_extra_args = ["--host 127.0.0.1", "--dashboard-address 127.0.0.1:0"]\n'
        '[cluster.scheduler_options]\nhost = "127.0.0.1"\ndashboard_address = "127.0.0.1:0"\n'
    )
    cli("map", save_zarr("a.zarr", ct()), "b.zarr", "--config", "queue.toml")
    assert np.array_equal(voxels("b.zarr"), whe.tone_map(ct(), clip_limit=3))
    gc.collect()
    assert not tracebacks and not list(tmp_path.glob(".whe-cluster-*"))


def test_the_slurm_example_makes_a_job_script(tmp_path):
    table = read_toml(Path(__file__).parents[2] / "configs/slurm.toml")["cluster"]
    table["scheduler_options"] = {"host": "127.0.0.1"}
    assert (table.pop("type"), table.pop("jobs")) == ("slurm", 4)
    with jobqueue_cluster("slurm", table | {"shared_temp_directory": str(tmp_path)}) as queue:
        assert all(line in queue.job_script() for line in ("#SBATCH -p normal", "--cpus-per-task=8", "--nthreads 2"))


def test_an_absent_scheduler_is_named(tmp_path, cli):
    with dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        for where in (f"tcp://127.0.0.1:{free_port()}", tmp_path / "absent.json"):
            source = save_zarr(tmp_path / "a.zarr", ct(), overwrite=True)
            assert str(where) in cli("map", source, tmp_path / "b.zarr", "--scheduler", where, code=2).err
