"""Maps the stored references and real CT here and on ARM, under QEMU. It needs Debian 12, and installs nothing in it.

That shows whether the vector instructions give the right results there. It says nothing of speed.
"""

import argparse
import logging
import os
import platform
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import whe_dask as whe
from tests.support.references import CASES, STORED, largest_change, options_of

ROOT = Path(__file__).resolve().parents[1]
PLATFORMS = ("manylinux_2_28_aarch64", "manylinux_2_27_aarch64", "manylinux2014_aarch64")
PYTHON = "3.11"
REAL_SCANS = ("nifti/chest.nii.gz", "dicom/head-tilted-uneven")


def unpack_packages(folder: Path, architecture: str, *packages: str) -> Path:
    """With all that they depend on. apt gets a state of its own, in which nothing is installed."""
    state = folder / f"apt-{architecture}"
    for name in ("lists/partial", "archives/partial"):
        (state / name).mkdir(parents=True, exist_ok=True)
    (state / "status").touch()
    options = {"Dir::State": state, "Dir::State::status": state / "status", "Dir::Cache": state}
    options |= dict.fromkeys(("APT::Architecture", "APT::Architectures"), architecture)
    apt = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in options.items())]
    subprocess.run([*apt, "update"], check=False)  # A source that lacks this architecture does no harm.
    subprocess.run([*apt, "install", "--download-only", "--no-install-recommends", *packages], check=True)
    for package in (state / "archives").glob("*.deb"):
        subprocess.run(["dpkg", "-x", package, folder / architecture], check=True)
    return folder / architecture


def set_up(folder: Path) -> None:
    unpack_packages(folder, "amd64", "qemu-user-static")
    unpack_packages(folder, "arm64", f"python{PYTHON}", "libstdc++6", "libgomp1")
    wheels = ["--only-binary=:all:", f"--python-version={PYTHON}", *(f"--platform={each}" for each in PLATFORMS)]
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--upgrade"]
    subprocess.run([*pip, f"--target={folder / 'site'}", *wheels, *needed], check=True)
    (folder / "ready").touch()


def cases(real: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """The name, the values and the options of each."""
    for name in CASES:
        yield name, STORED["scan"], options_of(name)
    for scan, preset in product((name for name in REAL_SCANS if name in real), ("ct", "ct-colour", "ct2-colour")):
        yield f"{preset} {scan}", real[scan], {"preset": preset, "spacing": real[f"{scan} spacing"]}


def mapped(folder: Path) -> dict[str, np.ndarray]:
    real = dict(np.load(folder / "real.npz"))
    return {name: whe.tone_map(values, **options) for name, values, options in cases(real)}


def keep_real_slices(data: Path, folder: Path) -> None:
    kept = {}
    for name in (name for name in REAL_SCANS if (data / name).exists()):
        volume = whe.open_volume(data / name)
        kept |= {name: volume.data.compute()[:: volume.shape[0] // 8], f"{name} spacing": volume.spacing}
    if not kept:
        print(f"{data} has no real CT, so only the stored references are mapped.")
    np.savez(folder / "real.npz", **kept)


def on_arm(folder: Path) -> dict[str, np.ndarray]:
    root = folder / "arm64"
    qemu = [folder / "amd64/usr/bin/qemu-aarch64-static", "-cpu", "neoverse-n1", "-L", root]
    environment = {"PYTHONHOME": root / "usr", "PYTHONPATH": f"{ROOT}:{folder / 'site'}"}
    environment["NUMBA_CACHE_DIR"] = folder / "compiled"
    command = [*qemu, root / f"usr/bin/python{PYTHON}", __file__, "--keep", folder]
    subprocess.run(command, env=os.environ | {name: str(value) for name, value in environment.items()}, check=True)
    return dict(np.load(folder / "arm.npz"))


def main() -> None:
    parser = argparse.ArgumentParser("scripts/check_arm", description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("WHE_TEST_DATA", ROOT.parent / "shared/data"))
    parser.add_argument("--keep", type=Path, help="a folder in which the emulator and its packages stay for next time")
    arguments = parser.parse_args()
    logging.disable()
    if platform.machine() == "aarch64" and arguments.keep:  # The emulated half.
        np.savez(arguments.keep / "arm.npz", **mapped(arguments.keep))
        return
    with tempfile.TemporaryDirectory() as temporary:
        (folder := (arguments.keep or Path(temporary)).absolute()).mkdir(parents=True, exist_ok=True)
        if not (folder / "ready").exists():
            set_up(folder)
        keep_real_slices(arguments.data, folder)
        here, there, failed = mapped(folder), on_arm(folder), []
    print("| Case | Pixels in a million that differ from here | Most levels in a channel | Most from the release |")
    print("|---|---|---|---|")
    for name, own in here.items():
        apart = np.abs(there[name].astype(int) - own)
        from_release = largest_change(name, there[name]) if name in CASES else ""
        print(f"| {name} | {1e6 * np.mean(apart > 0):.0f} | {apart.max()} | {from_release} |")
        if max(apart.max(), from_release or 0) > 1:
            failed.append(name)
    sys.exit(f"These differ by more than one level: {', '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
