import gc
import os
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import dask
import pytest

from tests.support.scans import phantom
from tests.support.store import Bucket, gate, object_store, use_dummy_credentials
from whe_dask.cli import run

ERROR_PRIVILEGE_NOT_HELD = 1314

use_dummy_credentials()
# As in the `whe` command: the libraries' objects all stay, and sweeping them again and again takes a tenth of the time.
gc.set_threshold(100_000)
os.environ["DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT"] = "10s"
dask.config.refresh()


def missing(reason):
    """CI has everything, so there a skip would hide tests."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def program(name):
    """The path of a program, beside this Python or on the PATH."""
    return shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name) or missing(f"needs {name}")


def cases_of(release, data):
    """The folder of the inputs that this release got wrong."""
    folder = data.parent / "cases" / release
    if not folder.is_dir():
        missing("needs the cases beside the real CT (see docs/development.md)")
    return folder


def pytest_addoption(parser):
    parser.addoption(
        "--partners",
        action="store_true",
        help="also the slow tests, and those with real CT, a browser, napari, torch or SLURM",
    )


def pytest_itemcollected(item):
    is_on_real_ct = "data" in item.fixturenames and not item.path.name.startswith("test_cases")
    needs_partner = item.path.parent.name == "partners" or "chromium" in item.fixturenames
    if needs_partner or is_on_real_ct or item.get_closest_marker("release"):
        item.add_marker("heavy")


def pytest_collection_finish():
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("heavy") and not item.config.getoption("--partners"):
        pytest.skip("is slow, or needs a heavy partner that .ci/run installs; add --partners")
    if os.name == "nt" and (marker := item.get_closest_marker("posix")):
        pytest.skip(f"Windows has no {marker.args[0]}")
    if os.name != "nt" and (marker := item.get_closest_marker("windows")):
        pytest.skip(f"only Windows has {marker.args[0]}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except OSError as error:
        if getattr(error, "winerror", None) == ERROR_PRIVILEGE_NOT_HELD:
            pytest.skip("makes a symbolic link, which Windows allows only to some users")
        raise


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    """No test cuts the power. tests/pipeline/test_promises.py checks that the calls are made."""
    monkeypatch.setattr(os, "fsync", lambda _: None)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("WHE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")).resolve()
    if not folder.is_dir():
        missing("needs real CT: set WHE_TEST_DATA (see docs/development.md)")
    return folder


@pytest.fixture(scope="session")
def chromium():
    path = os.environ.get("WHE_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        missing("needs a browser to drive the HTML pages: put chromium on PATH or set WHE_CHROMIUM")
    return path


@pytest.fixture
def small_demo(monkeypatch):
    """`whe demo` makes its phantom with fewer voxels."""
    monkeypatch.setattr("whe_dask.viewing.demo.chest_and_head", partial(phantom, 22, 64))


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, checks its exit code, and returns what it printed."""

    def invoke(*arguments, code=0):
        capsys.readouterr()
        returned = run([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert returned == code, printed.err
        assert "Traceback" not in printed.err
        return printed

    return invoke


@pytest.fixture(scope="session")
def endpoint():
    with object_store() as address:
        yield address


@pytest.fixture
def bucket(endpoint, tmp_path, monkeypatch):
    """No copy may stay behind in the temporary folder."""
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    gate(endpoint)
    yield Bucket(endpoint)
    gate(endpoint)
    # The last few streams stay unpacked for a while, in files that only Windows shows.
    assert not [path for path in (tmp_path / "tmp").iterdir() if os.name != "nt" or path.name.startswith("whe-")]
