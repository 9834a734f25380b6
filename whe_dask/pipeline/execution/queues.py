"""Clusters whose workers are jobs in a queue such as SLURM's, through dask-jobqueue."""

import getpass
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Security, Status

from whe_dask.errors import ArgumentError, NoWorkersError, RunError, writing
from whe_dask.pipeline.execution.cluster import POLL_SECONDS, ExistingCluster
from whe_dask.runtime import log
from whe_dask.storage import places

_QUEUES = {name.lower(): name for name in ("SLURM", "PBS", "SGE", "LSF", "OAR", "Moab", "HTCondor", "Local")}
# For each queue: a command that lists the user's jobs that have not ended, with their numbers.
_LISTINGS = {
    "slurm": "squeue --all --noheader --format=%i --user {user}",
    "pbs": "qselect -u {user}",
    "sge": "qstat -u {user}",
    "lsf": "bjobs -noheader -u {user}",
    "oar": "oarstat -u {user}",
    "moab": "showq -u {user}",
    "htcondor": "condor_q -nobatch {user}",
}
# Asking the queue burdens everyone who shares it, so it is asked less often the longer the wait.
_LONGEST_PAUSE_SECONDS = 30
_LOG_LINES = 12


class QueuedCluster(ExistingCluster):
    """As the `[cluster]` table of a config file describes it."""

    def _connect(self) -> Any:
        self._type, options, jobs = _parsed(self._where)
        base = options.get("shared_temp_directory") or dask.config.get(
            f"jobqueue.{self._type}.shared-temp-directory", ""
        )
        base = places.absolute(base or ".")
        with writing(base):  # Only this user may enter it.
            self._folder = tempfile.mkdtemp(prefix=".whe-cluster-", dir=base)
        self._owned.callback(shutil.rmtree, self._folder, ignore_errors=True)
        self._logs = places.absolute(options.get("log_directory") or self._folder)
        # The job's header cannot quote this path. Its queue starts from the working folder, which may have the blank.
        logs = os.path.relpath(self._logs) if " " in self._logs else self._logs
        cluster = jobqueue_cluster(self._type, options | {"shared_temp_directory": self._folder, "log_directory": logs})
        self._owned.enter_context(cluster)
        self._started = self._next_look = time.monotonic()
        self._jobs = self._submit(cluster, jobs)
        log.info("Submitted %s. They may wait in the queue for a while.", ", ".join(f"job {job}" for job in self._jobs))
        return self._own_client(cluster)

    def _submit(self, cluster: Any, jobs: int) -> list[str]:
        async def scale() -> None:
            cluster.scale(jobs=jobs)
            await cluster  # Left alone, it would only log that the queue refused.

        try:
            cluster.sync(scale)
        except Exception as error:
            for job in cluster.workers.values():  # Or closing the cluster would wait for them, and then fail.
                job.status = job.status if job.job_id else Status.failed
            cluster.worker_spec.clear()
            said = " ".join((str(error).partition("stdout:")[2] or str(error)).replace("stderr:", "").split())
            raise RunError(f"The queue did not take the job: {said.rstrip('.')}. Correct [cluster].") from error
        return [str(job.job_id) for job in cluster.workers.values()]

    def _expects_workers(self) -> bool:
        now = time.monotonic()
        if now >= self._next_look:
            self._next_look = now + min(max(POLL_SECONDS, (now - self._started) / 10), _LONGEST_PAUSE_SECONDS)
            if self._all_ended():
                raise NoWorkersError(f"All of the queue's jobs have ended, so there are no workers. {self._remedy()}")
        return True

    def _all_ended(self) -> bool:
        """False while that is not known, as when the queue does not answer."""
        if self._type == "local":
            return not any(map(_is_running, self._jobs))
        try:
            command = [word.format(user=getpass.getuser()) for word in _LISTINGS[self._type].split()]
            listed = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=60, check=True)
        except (OSError, KeyError, subprocess.SubprocessError):
            return False
        return {job.partition(".")[0] for job in self._jobs}.isdisjoint(re.findall(r"\d+", listed.stdout))

    def _remedy(self) -> str:
        logs = [path for path in Path(self._logs).iterdir() if any(job in path.name for job in self._jobs)]
        texts = [text for path in sorted(logs) if (text := path.read_text(errors="replace").strip())]
        remedy = "After a time limit the same command continues; otherwise correct [cluster] first."
        return " | ".join([f"{remedy} A job's log ends:", *texts[0].splitlines()[-_LOG_LINES:]]) if texts else remedy


def _is_running(pid: str) -> bool:
    try:
        return bool(psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def _parsed(table: Any) -> tuple[str, dict[str, Any], int]:
    options = dict(table) if isinstance(table, dict) else {}
    queue, jobs = str(options.pop("type", "")).lower(), options.pop("jobs", 1)
    if queue not in _QUEUES or not isinstance(jobs, int) or jobs < 1:
        raise ArgumentError(f"[cluster] needs a type, one of {', '.join(_QUEUES)}, and jobs of 1 or more.")
    return queue, options, jobs


def jobqueue_cluster(queue: str, options: dict[str, Any]) -> Any:
    """A cluster that has submitted nothing yet. A scheduler runs any code that it is sent, so it gets TLS."""
    options = {"security": not str(options.get("protocol", "tls")).startswith(("tcp", "ucx")), **options}
    options["scheduler_options"] = {"dashboard_address": "127.0.0.1:0", **options.get("scheduler_options", {})}
    has_shell, security = queue != "local", options["security"]
    if has_shell and not dask.config.get(f"jobqueue.{queue}.python", None):
        options.setdefault("python", shlex.quote(sys.executable))
    try:
        if security is True:
            security = (_QuotedSecurity if has_shell else Security)(**_credentials(options["shared_temp_directory"]))
        options["security"] = security or None
        return getattr(import_module(f"dask_jobqueue.{queue}"), f"{_QUEUES[queue]}Cluster")(**options)
    except ImportError as error:
        raise ArgumentError("[cluster] needs dask-jobqueue and cryptography. Install the extra jobqueue.") from error
    except (TypeError, ValueError, RuntimeError) as error:
        raise ArgumentError(f"dask-jobqueue refuses [cluster]: {str(error).rstrip('.')}. Correct that.") from error


class _QuotedSecurity(Security):
    """dask-jobqueue puts the workers' paths into the job script as they are."""

    def get_tls_config_for_role(self, role: str) -> dict[str, Any]:
        paths = super().get_tls_config_for_role(role)
        return {name: path and shlex.quote(path) for name, path in paths.items()} if role == "worker" else paths


def _credentials(folder: str) -> dict[str, Any]:
    """The arguments of `Security` for temporary credentials, in files that only this user may read.

    dask-jobqueue would write them too, but prints a traceback later if their folder was removed before it let them go.
    """
    paths = {}
    for part, text in Security.temporary().get_tls_config_for_role("worker").items():
        if part in ("key", "cert"):
            with tempfile.NamedTemporaryFile("w", suffix=f".{part}", dir=folder, delete=False) as file:
                file.write(text)
            paths[part] = file.name
    roles = {f"tls_{role}_{part}": path for role in ("client", "scheduler", "worker") for part, path in paths.items()}
    return {"require_encryption": True, "tls_ca_file": paths["cert"], **roles}
