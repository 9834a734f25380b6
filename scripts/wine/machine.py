"""A Windows Python under Wine, with the packages that whe-dask and its tests need."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
WINE = Path("/usr/lib/wine")
PYTHON = "3.12"
LINKER, LINKER_PACKAGE = "x86_64-w64-mingw32-ld", "binutils-mingw-w64-x86-64"


def on_windows(path: Path) -> str:
    """The name under which Wine shows a file of this machine."""
    return f"Z:{path}".replace("/", "\\")


@dataclass(frozen=True)
class Machine:
    """All of it lies in `folder`."""

    folder: Path

    @property
    def environment(self) -> dict[str, str]:
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PIP_", "TMP", "WHE_"))}
        return inherited | {
            "WINEPREFIX": str(self.folder / "drives"),
            "WINEDEBUG": "-all",
            # Microsoft's C runtime, because Wine's own hides faults. No installers, and no debugger that waits.
            "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree=;mshtml=;winedbg.exe=d",
            "LC_ALL": "C.UTF-8",
            "CI": "",  # Tests may be skipped here.
            "WHE_VENV": on_windows(self.folder / "venv"),
            "NUMBA_CACHE_DIR": on_windows(self.folder / "compiled"),
            # All packages are in place, so pip installs only whe-dask itself. It reads the last one inverted.
            "PIP_NO_INDEX": "1",
            "PIP_DISABLE_PIP_VERSION_CHECK": "1",
            "PIP_NO_BUILD_ISOLATION": "0",
        }

    @property
    def python(self) -> Path:
        """The one that a user has installed."""
        return self.folder / "python/python.exe"

    @property
    def whe(self) -> Path:
        """The command, once `scripts/whe` has run."""
        return self.folder / "venv/Scripts/whe.exe"

    def start(self, program: Path | str, *arguments: object, cwd: Path) -> subprocess.Popen[str]:
        """A running program, whose output and messages come through one pipe. Wine's handles of files are faulty."""
        command = [str(each) for each in (WINE / "wine64", program, *arguments)]
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen(command, cwd=cwd, env=self.environment, text=True, errors="replace", **streams)

    def run(self, program: Path | str, *arguments: object, cwd: Path) -> str:
        """What it printed, which is shown too. Ends this script if it fails."""
        print(">", Path(program).stem, *arguments, flush=True)
        with self.start(program, *arguments, cwd=cwd) as process:
            lines = []
            for line in process.stdout:
                print(line, end="", flush=True)
                lines.append(line)
        if process.returncode:
            sys.exit(f"That ended with the exit code {process.returncode}.")
        return "".join(lines)

    def shut_down(self) -> None:
        for flag in ("--kill", "--wait"):
            subprocess.run([WINE / "wineserver", flag], env=self.environment, check=False)

    def boot(self) -> None:
        """Start Wine's services. Left to the first program, they would inherit its pipe and keep that open."""
        quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        (self.folder / "drives").mkdir(exist_ok=True)
        wine = WINE / "wine64"
        for command in ([WINE / "wineserver", "--persistent"], [wine, "wineboot"], [wine, "winecfg", "-v", "win10"]):
            subprocess.run(command, env=self.environment, check=True, timeout=300, **quiet)

    def add_random_numbers(self) -> None:
        """Packages in Rust need a library that Wine 8 lacks, for one function. Wine has that under another name."""
        exports, library = self.folder / "exports.def", self.folder / "drives/drive_c/windows/system32"
        exports.write_text("EXPORTS\nProcessPrng = advapi32.SystemFunction036\n")
        subprocess.run([LINKER, "--shared", "--entry=0", "-o", library / "bcryptprimitives.dll", exports], check=True)

    def install(self) -> None:
        """Python from conda-forge, and the wheels for Windows."""
        prefix = self.python.parent
        conda = ["micromamba", "create", "--yes", "--quiet", f"--root-prefix={self.folder}/downloads"]
        source = ["--platform=win-64", "--override-channels", "--channel=conda-forge", f"python={PYTHON}"]
        subprocess.run([*conda, f"--prefix={prefix}", *source], check=True)
        # To Windows, lib and Lib are one folder.
        for unused in (self.folder / "downloads", prefix / "lib", prefix / "bin"):
            shutil.rmtree(unused, ignore_errors=True)
        shutil.copyfile(Path(__file__).with_name("quirks.py"), prefix / "Lib/sitecustomize.py")
        self.add_random_numbers()
        self.run(self.python, "-m", "venv", "venv", cwd=self.folder)
        # pip would pick the dependencies of the system that it runs on.
        uv = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--no-cache", "--only-binary=:all:"]
        system = ["--python-platform=x86_64-pc-windows-msvc", f"--python-version={PYTHON}"]
        packages = [f"--requirements={ROOT}/pyproject.toml", "--extra=test", "editables"]
        subprocess.run([*uv, *system, f"--target={self.folder}/venv/Lib/site-packages", *packages], check=True)


@contextmanager
def windows(folder: Path) -> Iterator[Machine]:
    """A running machine in `folder`. What is not there from an earlier call is installed first."""
    if not shutil.which("micromamba"):
        sys.exit("This needs micromamba on the PATH, to fetch a Python for Windows.")
    if not ((WINE / "wine64").exists() and shutil.which(LINKER)):
        subprocess.run(["apt-get", "-qq", "update"], check=True)
        subprocess.run(["apt-get", "-qq", "install", "--no-install-recommends", "wine64", LINKER_PACKAGE], check=True)
    machine = Machine(folder)
    try:
        machine.boot()
        if not (folder / "ready").exists():
            machine.install()
            (folder / "ready").touch()
        yield machine
    finally:
        machine.shut_down()
