"""The record in which a format describes itself. This module, like each record, imports nothing heavy."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import numpy as np

    from whe_dask.formats.series import Contents
    from whe_dask.formats.volume import Volume
    from whe_dask.storage.files import File

# Applies a function to items, perhaps on several threads, and yields the results in order.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


@dataclass(frozen=True)
class Lazy:
    """Stands for the function `name` in `module`, which is imported when it is first called."""

    module: str
    name: str

    def __call__(self, *arguments: Any) -> Any:
        return getattr(import_module(self.module), self.name)(*arguments)


@dataclass(frozen=True)
class Result:
    """What is to be written at `place`, in the work folder.

    It has the geometry and record of `like` and values of `dtype`, and comes `slab` slices at a time.
    `seed` stands for all that shapes the values. A `window` for showing them may be known only at the end.
    `title` names the settings in a word or two.
    """

    place: str
    like: "Volume"
    dtype: "np.dtype[Any]"
    slab: int = 1
    window: tuple[float, float] = (0, 1)
    seed: str = ""
    compress: bool = False
    # Of the second file, where the header is detached.
    data_name: str = ""
    title: str = ""
    # (3,) for red, green and blue.
    channels: tuple[int, ...] = ()
    # Whether the values must never be blended.
    is_labels: bool = False
    # That of the target.
    name: str = ""

    @property
    def data_place(self) -> str:
        """For the voxels of a detached header."""
        return f"{self.place}.data"


class Sink(Protocol):
    def write(self, frame: int, box: tuple[slice, ...], values: "np.ndarray") -> dict[str, str]:
        """Write one slab, in any order and from any process. Returns the checksum of each file."""


@dataclass(frozen=True)
class Output:
    """One way to write a format, and what that can hold.

    Attributes
    ----------
    name, aliases, suffixes
        What `--format` calls it, and how the names of its targets end.
    sink
        For a folder: makes what the tasks write their slabs to.
    finish
        Called once all slabs are there. Without a `sink` it writes the file, from the voxels of `Result.like`.
    head
        For a file that is these bytes and then plain voxels, so that threads can write their slabs straight into it.
    is_result
        For a folder: whether it holds a result of ours and nothing else, so that it may be replaced.
    unfit, caution
        Why a volume cannot be written like this, and what to warn of; empty if nothing.
    dtypes
        The types that it can hold, if not all.
    colour, colour_dtypes
        Whether it can hold red, green and blue; and in which types, if in fewer than grey.
    data_suffix
        Of the second file, beside a detached header.
    compressed
        Its default, where `--compress` has a say.
    remote
        Whether tasks can write it straight to a URL. Any other is made locally, and then uploaded.
    in_stored_order
        Whether the file keeps the source's order of axes.
    keeps_slices
        Whether each slice keeps its own position, so that uneven gaps need no resampling.
    keeps_grid
        Whether the source's label maps still fit.
    slice_files, slice_suffix
        For a folder with a file for each slice: the name, the frame and the slice of each; and how the names end.
    for_labels
        The output that takes a scan's label maps, if this one would change their values.
    """

    name: str
    suffixes: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()
    sink: Callable[[Result], Sink] | None = None
    finish: Callable[[Result, Mapper], None] | None = None
    head: Callable[[Result], bytes] | None = None
    is_result: Callable[[str], bool] | None = None
    unfit: Callable[["Volume"], str] | None = None
    caution: Callable[["Volume"], str] | None = None
    dtypes: tuple[str, ...] = ()
    data_suffix: str = ""
    compressed: bool | None = None
    colour: bool = False
    colour_dtypes: tuple[str, ...] = ()
    remote: bool = False
    in_stored_order: bool = False
    keeps_slices: bool = False
    keeps_grid: bool = True
    slice_files: Callable[["Volume"], list[tuple[str, int, int]]] | None = None
    slice_suffix: str = ""
    for_labels: str = ""

    @property
    def is_folder(self) -> bool:
        return self.sink is not None

    @property
    def ending(self) -> str:
        """Of its files, as a dataset's description states it."""
        return self.suffixes[0] if self.suffixes else self.slice_suffix

    def uneven(self, asked: str) -> str:
        """What becomes of uneven gaps. Numbered pictures stay as they are among pictures, which state no gaps."""
        if self.keeps_slices:
            return "keep"
        return "keep pictures" if self.slice_files and asked == "resample" else asked

    def holds(self, dtype: str, channels: tuple[int, ...]) -> bool:
        dtypes = (self.colour_dtypes if channels else ()) or self.dtypes
        return (self.colour or not channels) and (not dtypes or dtype in dtypes)

    def data_file(self, target: str) -> list[str]:
        """The second file of `target`, if it has one."""
        return [target[: -len(self.suffixes[0])] + self.data_suffix] if self.data_suffix else []


def volume_file(name: str, **more: Any) -> Output:
    """For a single file of raw voxels in the source's order, which ends in its `name`."""
    return Output(name, (f".{name}",), in_stored_order=True, colour=True, colour_dtypes=("uint8",), **more)


@dataclass(frozen=True)
class Format:
    """How sources of a format are recognised and read, and its `outputs`.

    Attributes
    ----------
    name, title
        As `Volume.format` has it, and as messages do.
    suffixes, signatures
        How its names end, and how its files start. A signature counts first, unless the format is `known_by_name`.
    claims
        Decides before all that, from the path and the first bytes; those are None for a folder.
    open, contents
        One of the two: opens the only image, or lists the series. `contents` may be given the files to look at.
    files
        All files of a source that has more than the one named, the one that a batch should name first.
    is_folder, remote, is_picture
        Whether a source is a folder of its own, is read straight from a URL, or needs `--pictures` in a batch.
    has_ijk_axes
        Whether its own libraries number the axes fastest first, and slices may lie along any of them.
    batch_output
        What a batch writes for a source whose name is not that of an output; by default the format's last output.
    """

    name: str
    title: str
    suffixes: tuple[str, ...] = ()
    signatures: tuple[bytes, ...] = ()
    known_by_name: bool = False
    claims: Callable[[str, bytes | None], bool] | None = None
    open: Callable[[str], "Volume"] | None = None
    contents: Callable[[str, tuple["File", ...]], "Contents"] | None = None
    files: Callable[[str], list[str]] | None = None
    outputs: tuple[Output, ...] = ()
    is_folder: bool = False
    remote: bool = False
    is_picture: bool = False
    has_ijk_axes: bool = False
    batch_output: str = ""
