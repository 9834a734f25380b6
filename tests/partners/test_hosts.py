"""A client, a scheduler, two workers and S3, each on a host of its own with no folder in common.

The hosts are network namespaces on a bridge with no route out, within a namespace that goes with the test. Each has its
own mounts, with an empty folder in place of the temporary one and of HOME.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import fsspec

import whe_dask as whe
from tests.pipeline.test_object_stores import dataset, results
from tests.support.network import run_apart
from tests.support.processes import WHE, running, wait_for
from tests.support.scans import contents, save_nifti, torso
from tests.support.store import Bucket, gate, is_listening, object_store

HOSTS = {name: f"10.77.0.{number}" for number, name in enumerate(("store", "scheduler", "one", "two", "client"), 2)}
ENDPOINT, SCHEDULER = f"http://{HOSTS['store']}:9000", f"tcp://{HOSTS['scheduler']}:8786"
ENVIRONMENT = {
    "AWS_ENDPOINT_URL": ENDPOINT,
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "5s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "12s",
    **dict.fromkeys(("HOME", "TMPDIR"), "/tmp"),
}


def test_from_bucket_to_bucket(tmp_path):
    run_apart(__file__, tmp_path)


def shell(*commands):
    subprocess.run(["sh", "-ec", "\n".join(commands)], check=True)


def on(host, *command):
    """The checkout may lie in /tmp, so it is mounted again there."""
    root = Path(__file__).parents[2]
    kept = [path for path in {root, Path(sys.prefix)} if path.is_relative_to("/tmp")]
    again = "".join(f"mkdir -p /mnt{path}; mount --bind {path} /mnt{path}; " for path in kept)
    own = f'mount -t tmpfs none /mnt; mkdir /mnt/tmp; {again}mount --rbind /mnt/tmp /tmp; cd {root}; exec "$@"'
    variables = [f"{name}={value}" for name, value in ENVIRONMENT.items()]
    return ["ip", "netns", "exec", host, "sh", "-ec", own, "sh", "env", *variables, *map(str, command)]


def network():
    shell("mkdir -p /run/netns", "mount -t tmpfs none /run/netns", "ip link add hub type bridge")
    shell("ip addr add 10.77.0.1/24 dev hub", "ip link set hub up")
    for name, address in HOSTS.items():
        shell(
            f"ip netns add {name}",
            f"ip link add to-{name} type veth peer name eth0 netns {name}",
            f"ip link set to-{name} master hub up",
            *(
                f"ip -n {name} {each}"
                for each in (f"addr add {address}/24 dev eth0", "link set eth0 up", "link set lo up")
            ),
        )


@contextmanager
def worker(name):
    flags = ("--host", HOSTS[name], "--nthreads", 1, "--no-nanny", "--no-dashboard", "--memory-limit", "3GB")
    with running(*on(name, sys.executable, "-m", "dask", "worker", SCHEDULER, *flags)) as process:
        yield process


def two_workers():
    code = f"import distributed; distributed.Client('{SCHEDULER}').wait_for_workers(2, 90)"
    subprocess.run(on("client", sys.executable, "-c", code), check=True)


@contextmanager
def batch(bucket, target, log):
    command = ("batch", f"{bucket.url}/in", f"{bucket.url}/{target}", "--preset", "ct", "--others", "copy")
    with log.open("w") as file, running(*on("client", *WHE, *command, "--scheduler", SCHEDULER), stderr=file) as client:
        yield client
        assert client.wait(240) == 0, log.read_text()


def holding_a_lock(name, delay):
    """Returns once that worker has begun a scan. The store then answers slowly, so that it is still at it."""
    gate(ENDPOINT, delay=delay)
    wait_for(
        lambda: (
            time.sleep(0.02)
            or any(each[:2] == [HOSTS[name], "PUT"] and "whe-lock" in each[2] for each in gate(ENDPOINT, delay=delay))
        )
    )


def main(folder):
    if "OWN_MOUNTS" not in os.environ:
        command = ["unshare", "--mount", sys.executable, "-m", __spec__.name, folder]
        os.execvpe(command[0], command, os.environ | {"OWN_MOUNTS": "1"})
    network()
    source, log = dataset(folder / "in"), folder / "log"
    for number in range(3, 7):
        save_nifti(source / f"imagesTr/{number}_0000.nii.gz", torso((40, 400, 400), seed=number))
    whe.process_many(source, folder / "out", preset="ct", others="copy")
    expected = results(contents(folder / "out"))
    with ExitStack() as stack:
        stack.enter_context(running(*on("store", sys.executable, "-m", "tests.support.store", HOSTS["store"], 9000)))
        flags = ("--host", HOSTS["scheduler"], "--no-dashboard")
        stack.enter_context(running(*on("scheduler", sys.executable, "-m", "dask", "scheduler", *flags)))
        first, _ = (stack.enter_context(worker(name)) for name in ("one", "two"))
        wait_for(lambda: is_listening(HOSTS["store"], 9000))
        bucket = Bucket(ENDPOINT)
        bucket.put(source, "in")
        two_workers()

        gate(ENDPOINT)
        with batch(bucket, "plain", log):
            pass
        moved = dict.fromkeys(HOSTS.values(), 0)
        for address, _, _, size in gate(ENDPOINT):
            moved[address] += size
        assert results(bucket.contents("plain")) == expected
        assert moved[HOSTS["client"]] < 0.01 * sum(map(len, contents(source).values())), moved
        assert min(moved[HOSTS["one"]], moved[HOSTS["two"]]) > 0

        script = 'mkdir /tmp/in; echo 1 > /tmp/in/a.nii; exec "$@"'
        command = ("sh", "-c", script, "sh", *WHE, "batch", "/tmp/in", f"{bucket.url}/none", "--scheduler", SCHEDULER)
        refused = subprocess.run(on("client", *command), capture_output=True, text=True)
        assert refused.returncode == 2 and "cannot see /tmp/in" in refused.stderr and "object store" in refused.stderr

        with batch(bucket, "killed", log):
            holding_a_lock("one", 0.1)
            first.kill()
            gate(ENDPOINT)
        assert results(bucket.contents("killed")) == expected

        stack.enter_context(worker("one"))
        two_workers()
        with batch(bucket, "cut", log) as client:
            holding_a_lock("two", 0.1)
            shell("ip link set to-two nomaster")
            gate(ENDPOINT)
            # It comes back once the retry has its scan, or the batch is done.
            held = locks(bucket)
            wait_for(lambda: time.sleep(0.2) or client.poll() is not None or not held & locks(bucket))
            shell("ip link set to-two master hub")
        time.sleep(8)  # For the lost task to try all that it can.
        found = bucket.contents("cut")
        assert results(found) == expected
        assert not [name for name in found if "whe-lock" in name or "whe-work" in name]
        assert {each["status"] for each in json.loads(found["whe-report.json"])["volumes"]} == {"done", "copied"}


def locks(bucket):
    found = bucket.system.find(f"{bucket.name}/cut", detail=True)
    return {(name, own["ETag"]) for name, own in found.items() if name.endswith("whe-lock")}


def test_a_second_run_on_many_scans_downloads_no_voxel(tmp_path, count=25):
    """The store gives ten keys at a time, so a listing takes several pages."""
    source = save_nifti(tmp_path / "a.nii.gz", torso((1, 16, 16)))
    with object_store(MOTO_S3_DEFAULT_MAX_KEYS="10") as endpoint:
        bucket = Bucket(endpoint)
        bucket.system.pipe({f"{bucket.name}/in/imagesTr/{n}.nii.gz": source.read_bytes() for n in range(count)})
        assert bucket.system.call_s3("list_objects_v2", Bucket=bucket.name)["IsTruncated"]
        run = partial(whe.process_many, f"{bucket.url}/in", f"{bucket.url}/out", storage_options=bucket.options)
        run()
        gate(endpoint)
        assert [each.status for each in run()] == ["unchanged"] * count
        assert not [path for _, _, path, _ in gate(endpoint) if path.endswith(".nii.gz")]
    fsspec.get_filesystem_class("s3").clear_instance_cache()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
