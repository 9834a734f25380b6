"""Runs Python in the checkout's own virtual environment, which is set up on first use. Needs only Python and pip."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

# pip writes no bytecode for an editable install, and numba compiles each inner loop on first use, for each pixel type.
_COMPILE = """
import compileall, itertools, logging, sys, numpy, whe_dask
compileall.compile_dir(whe_dask.__path__[0], quiet=2)
logging.disable()
settings = [{"preset": "ct-colour"}, {"preset": "ct"}, {"mode": "volume"}, {"dtype": "uint16"}, {"preset": "paper"}]
jobs = list(itertools.product(("int16", "float32", "float64"), settings))
for number, (dtype, chosen) in enumerate(jobs, 1):
    print(f"\\rCompiling for this machine: step {number} of {len(jobs)}", end="", file=sys.stderr, flush=True)
    whe_dask.tone_map(numpy.resize(numpy.array([-1000, 40, 700], dtype), (2, 64, 64)), **chosen)
print(file=sys.stderr)
"""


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
    subprocess.call([python, "-c", _COMPILE])
