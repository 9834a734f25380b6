"""Servers that listen on every interface are started in a network of their own."""

import subprocess
import sys
from pathlib import Path

# Without the second address, "localhost" does not resolve.
_SET_UP = 'ip link set lo up && ip addr add 127.0.0.2/8 dev lo && exec "$@"'


def run_apart(file, folder):
    """Run the test file as a program, with `folder` as its argument, where there is nothing but loopback."""
    module = ".".join(Path(file).with_suffix("").parts[-3:])
    command = ["unshare", "--net", "sh", "-c", _SET_UP, "sh", sys.executable, "-m", module, folder]
    done = subprocess.run(command, cwd=Path(file).parents[2], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
