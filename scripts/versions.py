"""Runs the tests whose outcome depends on the version of another library. Exits with 1 if any fails."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from wheels import pips_index

STORES = ("tests/partners/test_stores.py", "tests/partners/test_host_keys.py", "tests/pipeline/test_object_stores.py")
_CAPTURE = "tests/formats/test_derived_dicom.py::test_a_capture_is_numbered_by_position"
# Packages that are put before those of our environment, and the test that needs them.
OVERLAYS = {
    "SimpleITK==2.3.*": _CAPTURE,
    "SimpleITK==2.4.*": _CAPTURE,
    "SimpleITK==2.5.*": _CAPTURE,
    "itk": "tests/partners/test_loaders.py::test_a_colour_result_is_loaded",
}
_PYTEST = ("-m", "pytest", "-q", "--partners")
_WITH_SERVERS = 'set -e; source .ci/stores; "$@" || code=$?; rm -r "$TOOLS"; exit "${code:-0}"'


def install(python: str, *arguments: str) -> None:
    uv = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--system-certs", *pips_index()]
    subprocess.run([*uv, "--python", python, *arguments], check=True)


def passes_with_the_lowest_versions(folder: str) -> bool:
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    python, extras = f"{folder}/bin/python", [f"--extra={each}" for each in ("s3", "gcs", "azure", "sftp", "http")]
    install(python, "--resolution=lowest-direct", "--only-binary=:all:", "-r", "pyproject.toml", *extras)
    frozen = [sys.executable, "-m", "uv", "pip", "freeze", "--python", python]
    (pins := Path(folder, "lowest.txt")).write_bytes(subprocess.check_output(frozen))
    tools = ("pytest", "pytest-xdist", "moto[s3]", "filelock", "flask", "flask-cors", "SimpleITK")
    install(python, "--constraints", str(pins), "--editable", ".", *tools)
    tests = [python, *_PYTEST, "--numprocesses=2", "--dist=loadgroup", *STORES]
    return not subprocess.call(["bash", "-c", _WITH_SERVERS, "bash", *tests])


def passes_with(package: str, test: str, folder: str) -> bool:
    install(sys.executable, "--target", folder, package)
    return not subprocess.call([sys.executable, *_PYTEST, test], env=os.environ | {"PYTHONPATH": folder})


def main() -> None:
    os.environ["CI"] = "true"  # A missing server then fails its tests, and does not skip them.
    with tempfile.TemporaryDirectory(prefix="whe-versions-") as folder:
        passed = {"the lowest versions": passes_with_the_lowest_versions(f"{folder}/lowest")}
        for number, (package, test) in enumerate(OVERLAYS.items()):
            passed[package] = passes_with(package, test, f"{folder}/{number}")
    if failed := [name for name, is_good in passed.items() if not is_good]:
        sys.exit(f"Tests fail with {', '.join(failed)}.")


if __name__ == "__main__":
    main()
