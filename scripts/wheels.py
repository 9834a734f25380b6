"""Checks that the dependencies resolve to wheels on each platform and each Python that the project claims."""

import ast
import itertools
import os
import subprocess
import sys
import tomllib

from _environment import ROOT

PLATFORMS = ("x86_64-manylinux_2_28", "x86_64-pc-windows-msvc", "aarch64-apple-darwin", "x86_64-apple-darwin")
# The oldest for which pyFFTW has wheels on Apple's processors.
MACOS = {"MACOSX_DEPLOYMENT_TARGET": "14.0"}


def pips_index() -> list[str]:
    """uv does not read pip's configuration."""
    listed = subprocess.run([sys.executable, "-m", "pip", "config", "list"], capture_output=True, text=True).stdout
    urls = [ast.literal_eval(line.partition("=")[2]) for line in listed.splitlines() if ".index-url=" in line]
    return ["--default-index", os.environ.get("PIP_INDEX_URL", urls[0])] if urls else []


def main() -> None:
    classifiers = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["classifiers"]
    pythons = [each.split()[-1] for each in classifiers if each.startswith("Programming Language :: Python :: 3.")]
    command = [sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml", "--only-binary=:all:", *pips_index()]
    command += ["--extra=s3", "--extra=jobqueue", "--quiet", "--no-python-downloads", "--system-certs"]
    for python, platform in itertools.product(pythons, PLATFORMS):
        target = [f"--python-version={python}", f"--python-platform={platform}"]
        done = subprocess.run([*command, *target], cwd=ROOT, capture_output=True, text=True, env=os.environ | MACOS)
        if done.returncode:
            sys.exit(f"Python {python} on {platform} lacks a wheel:\n{done.stderr}")
    print(f"Wheels exist for Python {', '.join(pythons)} on {len(PLATFORMS)} platforms.")


if __name__ == "__main__":
    main()
