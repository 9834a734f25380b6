"""A server on loopback for each store that the manual names. Each yields the URL of an empty place, and its options."""

import base64
import getpass
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import fsspec

from tests.conftest import missing
from tests.support.store import Bucket, object_store, serving


def _program(variable):
    return os.environ.get(variable) or missing(f"{variable} must name that server's program.")


@contextmanager
def s3(folder, **environment):
    with object_store(**environment) as endpoint:
        bucket = Bucket(endpoint)
        yield bucket.url, bucket.options


def s3_without_conditions(folder):
    return s3(folder, WITHOUT_CONDITIONS="1")


@contextmanager
def azure(folder):
    program, key = _program("WHE_TEST_AZURITE"), base64.b64encode(b"a dummy key").decode()
    flags = ("--inMemoryPersistence", "--skipApiVersionCheck", "--disableTelemetry", "--silent")
    environment = os.environ | {"AZURITE_ACCOUNTS": f"dummy:{key}"}
    with serving(
        lambda port: (program, "--blobHost", "127.0.0.1", "--blobPort", port, *flags), env=environment, cwd=folder
    ) as port:
        account = f"AccountName=dummy;AccountKey={key};BlobEndpoint=http://127.0.0.1:{port}/dummy;"
        options = {"connection_string": f"DefaultEndpointsProtocol=http;{account}"}
        fsspec.filesystem("az", **options).mkdir("scans")
        yield "az://scans", options


@contextmanager
def google(folder):
    program = _program("WHE_TEST_GCS")
    flags = ("--host", "127.0.0.1", "--in-memory", "--default-bucket", "scans")
    with serving(lambda port: (program, "start", "--port", port, *flags), cwd=folder) as port:
        yield "gs://scans", {"token": "anon", "endpoint_url": f"http://127.0.0.1:{port}"}


@contextmanager
def sftp(folder, flags=""):
    program = _program("WHE_TEST_SSHD")
    Path("/run/sshd").mkdir(exist_ok=True)
    for name in ("host", "user"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name], check=True)
    subprocess.run(["ssh-keygen", "-q", "-t", "rsa", "-b", "2048", "-N", "", "-f", folder / "rsa"], check=True)
    lines = [
        f"HostKey {folder}/rsa",
        "ListenAddress 127.0.0.1",
        f"HostKey {folder}/host",
        f"AuthorizedKeysFile {folder}/user.pub",
        "PidFile none",
    ]
    lines += [
        "StrictModes no",
        "LogLevel VERBOSE",
        "PasswordAuthentication no",
        "Subsystem sftp internal-sftp",
        f"ForceCommand internal-sftp {flags}",
    ]
    (folder / "config").write_text("\n".join(lines))
    with serving(lambda port: (program, "-D", "-E", folder / "log", "-p", port, "-f", folder / "config")) as port:
        options = {"key_filename": f"{folder}/user", "allow_agent": False, "look_for_keys": False}
        yield f"sftp://127.0.0.1:{port}{folder}/scans", options | {"username": getpass.getuser()}


def sftp_without_posix_rename(folder):
    return sftp(folder, "-P posix-rename")


SERVERS = (s3, s3_without_conditions, azure, google, sftp, sftp_without_posix_rename)
