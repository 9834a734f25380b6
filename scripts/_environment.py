"""Runs Python in the checkout's own virtual environment, which is set up on first use. Needs only Python and pip."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def run(extras: list[str], *arguments: str) -> None:
    """Replace this process by the environment's Python, with the package and its `extras` installed."""
    if sys.version_info < (3, 11):  # noqa: UP036 - this runs before pip can check
        sys.exit("whe-dask needs Python 3.11 or newer. Run this script with one.")
    folder = Path(os.environ.get("WHE_VENV", ROOT / ".venv")).absolute()
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    project = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()[:16]
    marks = [folder / f"installed-{project}-{extra}" for extra in ("core", *extras)]
    if not all(mark.exists() for mark in marks):
        _install(folder, python, extras)
        for mark in marks:
            mark.touch()
    os.environ["PATH"] = f"{python.parent}{os.pathsep}{os.environ.get('PATH', '')}"
    if os.name == "nt":
        sys.exit(subprocess.call([python, *arguments]))
    os.execv(python, [python, *arguments])


def _install(folder: Path, python: Path, extras: list[str]) -> None:
    print(f"Installing whe-dask into {folder}. That takes a few minutes, once.", file=sys.stderr)
    # Debian's Python cannot put pip into an environment without another package; there, the outer pip does the work.
    if not python.exists() and subprocess.run([sys.executable, "-m", "venv", folder], capture_output=True).returncode:
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    has_pip = subprocess.run([python, "-c", "import pip"], capture_output=True).returncode == 0
    pip = [python, "-m", "pip"] if has_pip else [sys.executable, "-m", "pip", "--python", python]
    package = f".[{','.join(extras)}]" if extras else "."
    if subprocess.call([*pip, "install", "--quiet", "--editable", package], cwd=ROOT, stdout=sys.stderr):
        sys.exit("The installation failed; pip's message is above.")
    # pip writes no bytecode for an editable install.
    subprocess.call([python, "-m", "compileall", "-qq", ROOT / "whe_dask"])
    subprocess.call([python, "-P", "-m", "whe_dask", "warm-up"], stdout=sys.stderr)
