"""A real SLURM of one node."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import whe_dask as whe
from tests.pipeline.test_selection import decathlon
from tests.support.network import run_apart
from tests.support.processes import WHE, finished_steps, running, wait_for
from tests.support.scans import contents, ct, save_nifti, save_zarr, torso
from tests.support.shards import comparable
from tests.test_docs import blocks
from whe_dask.viewing.index import process_with_index

SLURM_CONF = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={0}/munge.socket
StateSaveLocation={0}/state
SlurmdSpoolDir={0}/spool
SlurmctldPidFile={0}/slurmctld.pid
SlurmdPidFile={0}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait=1
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=normal Nodes=localhost Default=YES State=UP
"""


def said(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@contextmanager
def slurm(folder):
    (folder / "slurm.conf").write_text(SLURM_CONF.format(folder))
    (folder / "munge.key").write_bytes(os.urandom(128))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed", "log")]
    with ExitStack() as daemons:
        daemons.enter_context(running("/usr/sbin/munged", "-F", "-f", f"--socket={folder}/munge.socket", *files))
        wait_for((folder / "munge.socket").exists)
        daemons.enter_context(running("/usr/sbin/slurmctld", "-D", "-c"))
        daemons.enter_context(running("/usr/sbin/slurmd", "-D", "-N", "localhost"))
        wait_for(lambda: said("sinfo", "--noheader", "--format=%t") == "idle")
        yield
        wait_for(lambda: not said("squeue", "--noheader"))  # No job outlives its run.


def submitted(*words, queue="normal", more=""):
    Path("queue.toml").write_text(
        f'[cluster]\ntype = "slurm"\nqueue = "{queue}"\njobs = 1\ncores = 1\nmemory = "2GB"\n{more}\n'
        '[cluster.scheduler_options]\nhost = "127.0.0.1"\n'
    )
    return running(*WHE, *words, "--config", "queue.toml", stderr=subprocess.PIPE, text=True)


def ends(process, code):
    printed = process.communicate(timeout=200)[1]
    assert (process.returncode, "Traceback" in printed) == (code, False), printed
    return printed


def refusals():
    with submitted("map", "a.zarr", "b.zarr", queue="absent") as run:
        assert "invalid partition" in ends(run, 1).lower()
    with submitted("map", "a.zarr", "b.zarr", more='job_script_prologue = ["echo no such module; exit 1"]') as run:
        assert "no such module" in ends(run, 1)


def a_job_is_cancelled_and_the_run_continued(folder):
    words = ("map", "a.zarr", "b.zarr", "--downscale", 2)
    with submitted(*words) as run:
        wait_for(lambda: finished_steps(folder / "b.zarr"))
        said("scancel", "--user=root", "--signal=KILL", "--full")
        assert "no workers" in ends(run, 1)
    with submitted(*words) as run:
        assert "Continuing" in ends(run, 0)
    whe.process("a.zarr", "c.zarr", downscale=2)
    assert contents(folder / "b.zarr") == contents(folder / "c.zarr")


def a_batch(folder):
    for name in "ab":
        save_nifti(folder / f"in/{name}.nii.gz", ct())
    with submitted("batch", "in", "out") as run:
        ends(run, 0)
    whe.process("in/b.nii.gz", "b.nii.gz")
    assert contents(folder / "out/b.nii.gz") == contents(folder / "b.nii.gz")


def submit_and_wait(command):
    path = f"{Path(sys.executable).parent}:/usr/bin:/bin"
    subprocess.run(command, shell=True, check=True, env=os.environ | {"PATH": path})
    wait_for(lambda: not said("squeue", "--noheader"), 200)


def the_client_in_a_job(folder):
    (recipe,) = (each for each in blocks("scale.md", "sh") if each.startswith("sbatch"))
    shutil.rmtree(folder / "out")
    shutil.copy("queue.toml", "slurm.toml")
    for name in "ab":
        save_nifti(folder / f"in/{name}.nii.gz", torso())
    submit_and_wait(recipe)
    assert any("2 done" in log.read_text() for log in folder.glob("slurm-*.out"))


def a_job_array(folder):
    (script,) = blocks("scale.md", "bash")
    Path("whe.sh").write_text(script)
    for name in ("in", "out"):
        shutil.rmtree(name)
    decathlon([f"liver_{number}" for number in range(7)])
    process_with_index("in", "out", "", preset="ct2", others="convert")
    single = comparable(folder / "out")
    shutil.rmtree("out")
    submit_and_wait("sbatch whe.sh")
    assert comparable(folder / "out") == single
    (result := folder / "out/imagesTr/liver_2.nii.gz").unlink()
    submit_and_wait("sbatch --array=3 whe.sh")
    assert result.exists() and "missing" not in (folder / "out/whe-report.json").read_text()


def test_slurm(tmp_path_factory):
    run_apart(__file__, tmp_path_factory.mktemp("s"))  # A socket's path must be short.


if __name__ == "__main__":
    (home := Path(sys.argv[1], "my scans")).mkdir()  # The blank must survive the job script.
    os.chdir(home)
    save_zarr("a.zarr", ct((96, 180, 190)), (8, 180, 190))
    with slurm(home.parent):
        refusals()
        a_job_is_cancelled_and_the_run_continued(home)
        a_batch(home)
        the_client_in_a_job(home)
        a_job_array(home)
