"""An SFTP server's key, against OpenSSH's own server and tools."""

import subprocess

import pytest

import whe_dask as whe
from tests.support import servers
from tests.support.scans import ct, save_nifti
from whe_dask.storage import remote

pytestmark = pytest.mark.xdist_group("sftp")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    save_nifti((folder := tmp_path_factory.mktemp("server")) / "scans/a.nii", ct())
    with servers.sftp(folder) as (url, options):
        yield folder, url, options


@pytest.fixture
def connect(server, tmp_path, monkeypatch):
    """Opens the scan, with these lines as known_hosts. Returns the path of that file."""
    folder, url, options = server
    keys = {name: " ".join((folder / f"{name}.pub").read_text().split()[:2]) for name in ("host", "rsa", "user")}
    name, file = "[{}]:{}".format(*url.split("/")[2].split(":")), tmp_path / ".ssh/known_hosts"
    monkeypatch.setenv("HOME", str(tmp_path))
    file.parent.mkdir()

    def open_scan(lines, is_hashed=False, **more):
        monkeypatch.setattr(remote, "_connections", {})
        if lines is not None:
            file.write_text(lines.format(name=name, **keys) + "\n")
        if is_hashed:
            subprocess.run(["ssh-keygen", "-q", "-H", "-f", file], check=True, capture_output=True)
        assert whe.open_volume(f"{url}/a.nii", storage_options=options | more).shape == ct().shape

    return open_scan


@pytest.mark.parametrize(
    ("lines", "is_hashed"),
    [
        ("{name} {host}", False),
        ("{name} {rsa}", True),
        ("# x\n@cert-authority * {user}\nbroken\na,[127.*]:* {host} me", False),
    ],
)
def test_the_right_key_passes_even_under_reject(connect, caplog, lines, is_hashed):
    connect(lines, is_hashed, host_key_policy="reject")
    assert "known_hosts" not in caplog.text


@pytest.mark.parametrize("policy", [None, "auto_add", "warning", "reject"])
@pytest.mark.parametrize("lines", ["{name} {user}", "{name} {host}\n@revoked * {host}"])
def test_another_key_is_refused_before_any_login(connect, server, lines, policy):
    logins = (server[0] / "log").read_text().count("publickey")
    with pytest.raises(whe.WheError, match=r"posing as that server|revokes"):
        connect(lines, host_key_policy=policy)
    assert (server[0] / "log").read_text().count("publickey") == logins


def test_the_advice_on_a_changed_key_works(connect):
    with pytest.raises(whe.WheError) as refusal:
        connect("{name} {user}", is_hashed=True)
    subprocess.run(str(refusal.value).partition("run: ")[2], shell=True, check=True, capture_output=True)
    connect(None)


def test_an_unknown_host_is_named_by_its_fingerprint(connect, server, caplog):
    fingerprint = subprocess.check_output(["ssh-keygen", "-l", "-f", server[0] / "host.pub"], text=True).split()[1]
    connect("elsewhere {user}\n*,!{name} {user}")
    assert fingerprint in caplog.text
    with pytest.raises(whe.WheError, match="host_key_policy is reject") as refusal:
        connect("", host_key_policy="reject")
    assert fingerprint in str(refusal.value)
