"""Starting sooner, in a process that is whe's own: libraries do without optional packages that we never use."""

import inspect
import sys
from typing import Any

# What each library tries to import, and works without. Together these take longer to load than a usual scan to map.
_NEEDLESS = {
    "dask": ("jinja2",),
    "nibabel": ("pydicom", "scipy"),
    "numba": ("cffi", "scipy", "scipy.linalg"),
    "pyfftw": ("dask.array", "scipy", "scipy.fftpack"),
}


class _Hider:
    """A finder for `sys.meta_path`. It hides a package only from the library that is being imported."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> None:
        if any(name in names for names in _NEEDLESS.values()) and name in _NEEDLESS.get(_importing_library(), ()):
            raise ModuleNotFoundError(f"whe starts without {name}", name=name)


def _importing_library() -> str:
    """The package of the innermost module whose top level this thread is running."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").partition(".")[0] if frame else ""


def skip_needless_imports() -> None:
    """From now on. Whoever else imports one of those packages still gets it."""
    sys.meta_path.insert(0, _Hider)
