"""Which format a target has, and whether it may be written."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from whe_dask.errors import DiskFullError, TargetError
from whe_dask.formats import registry
from whe_dask.formats.description import Output
from whe_dask.formats.volume import Volume
from whe_dask.method.ranges import Extent
from whe_dask.pipeline.execution.resources import in_words
from whe_dask.pipeline.job import Job
from whe_dask.storage import archives, places
from whe_dask.storage.guard import Guard
from whe_dask.storage.staging import UNFINISHED, Staging


def target_output(target: str, asked: str | None) -> Output:
    by_name = registry.output_by_suffix(target)
    choices = [by_name] if asked is None else registry.outputs_named(asked)
    output = by_name if by_name in choices else choices[0]
    if output is None:
        unnamed = " or ".join(each.name for each in registry.outputs() if not each.suffixes)
        raise TargetError(
            f"{target} does not name a format. End it in {', '.join(registry.target_suffixes())}, "
            f"or give --format {unnamed}."
        )
    if by_name not in (None, output):
        raise TargetError(
            f"{target} is named like {by_name.name}, but --format says {output.name}. Change one of them."
        )
    if places.is_http(target):
        raise TargetError(f"{target} is on a web server, which whe cannot write to. Give a path or an object store.")
    name = places.split(target)[1]
    if output.is_folder and name.lower().endswith((*archives.SUFFIXES, ".ozx")):
        raise TargetError(f"{target} is named like an archive, but {output.name} is a folder. Leave out that ending.")
    if output.data_suffix and (by_name is None or not name.isprintable() or "%" in name or "\\" in name):
        raise TargetError(f"{target} must end in {output.suffixes[0]}, and have no %, \\ or line break. Rename it.")
    return output


def guard_for(inputs: list[Volume], writes_folder: bool = False) -> Guard:
    """A single file may go beside loose files; another folder of slices among them would spoil the next run."""
    folders = [
        volume.name
        for volume in inputs
        if (format := registry.format_named(volume.format)) and (format.is_folder or writes_folder)
    ]
    return Guard((file for each in inputs for file in (each.staging.fetched if each.staging else each.files)), folders)


def check_replaceable(target: str, overwrite: bool, output: Output | None = None) -> None:
    """Without an `output`, the target is a plain file."""
    if not places.exists(target):
        return
    name = f"a {output.name} result" if output else "a file"
    is_folder = places.is_folder(target)
    is_file = not is_folder and (places.is_url(target) or Path(target).is_file())
    if is_folder != bool(output and output.is_folder) or not (is_folder or is_file):
        found = "a folder" if is_folder else "a file" if is_file else "no regular file"
        raise TargetError(f"{target} is {found}, which {name} cannot replace. Choose another target.")
    names = places.names(target) if is_folder else []
    if is_folder and (all(map(places.is_litter, names)) or (places.is_url(target) and UNFINISHED in names)):
        return
    if is_folder and not (output and _is_result(target, output)):
        raise TargetError(f"{target} holds other things than {name} of whe, so it is kept. Choose another target.")
    if not overwrite:
        raise TargetError(f"{target} exists. Replace it with --overwrite, or choose another target.")


def _is_result(folder: str, output: Output) -> bool:
    assert output.is_result
    if output.remote or not places.is_url(folder):
        return output.is_result(folder)
    with Staging() as staging:
        return output.is_result(staging.fetch(folder))


def check_fits(target: str, output: Output, volume: Volume) -> None:
    """Refuse a format that cannot hold the shape of `volume`."""
    if output.unfit and (cause := output.unfit(volume)):
        raise TargetError(f"{target} {cause}")


def check_values_fit(target: str, output: Output, dtype: np.dtype[Any], channels: tuple[int, ...]) -> None:
    """Refuse a format that cannot hold values of `dtype`, grey or with `channels`."""
    if output.holds(dtype.name, channels):
        return
    able = _either([each for each in registry.outputs() if each.holds(dtype.name, channels)])
    if not channels:
        raise TargetError(f"{target} can hold {', '.join(output.dtypes)}, but not {dtype} values. Write {able}.")
    if not output.colour:
        raise TargetError(f"{target} would be {output.name}, which cannot hold colours. Write {able}.")
    raise TargetError(f"{target} cannot hold colours of the type {dtype}. Keep them at 8 bits, or write {able}.")


def _either(outputs: list[Output]) -> str:
    *names, last = [each.suffixes[0] if each.suffixes else f"--format {each.name}" for each in outputs]
    return f"{', '.join(names)} or {last}" if names else last


def cautions(job: Job, source: Volume) -> list[str]:
    """What the user should know of writing this source in the job's format."""
    notes = [job.output.caution(source)] if job.output.caution else []
    is_mapped_already = "settings" in (source.record or {})
    if job.settings and is_mapped_already:
        notes.append(f"{places.split(source.name)[1]} is a tone-mapped result already.")
    if job.compress is not None and job.output.compressed is None:
        notes.append(f"--compress and --no-compress have no say in {job.output.name}.")
    if job.choice.spacing and job.output.keeps_slices:
        notes.append("The slices keep the positions and spacing of their headers; --spacing shapes only the weights.")
    if job.output.name == "dicom" and (job.settings or is_mapped_already) and source.hounsfield:
        notes.append(
            "Viewers call the greys of any CT image HU, though these are not. For reading, use --format dicom-capture."
        )
    return notes


def converted_dtype(job: Job, volume: Volume, extent: Extent) -> np.dtype[Any]:
    """The source's type. But 16 bits where the values allow, if the target needs that or only rescaling widened it.

    Pictures of labels get 8 bits where they can, as most programs expect.
    """
    output, lowest, highest = job.output, extent.lowest, extent.highest
    if volume.dtype.kind in "iub" and (output.dtypes or volume.reader.widened):
        own = [volume.dtype.name] * (volume.dtype.kind != "b" and volume.dtype.itemsize <= 2)
        if job.is_label and not output.keeps_grid:
            own = ["uint8"]
        for name in (*own, "int16", "uint16"):
            if np.iinfo(name).min <= lowest and highest <= np.iinfo(name).max and name in (output.dtypes or [name]):
                return np.dtype(name)
    return np.dtype(np.uint8) if volume.dtype.kind == "b" else volume.dtype.newbyteorder("=")


def check_room(target: str, work: str, least: int, projected: int) -> str:
    """Refuse a job that cannot fit on the disk beside its earlier `work`. Returns a warning for one that may not."""
    if places.is_url(work):
        return ""
    folder = places.nearest_folder(work)
    free = shutil.disk_usage(folder).free
    if free < projected:
        free += sum(Path(file).lstat().st_size for file in places.files_below(work))
    room = f"{folder} has {in_words(free)} free"
    if free < least:
        raise DiskFullError(
            f"{target} needs {in_words(least)} to {in_words(projected)} of disk while it is made, but {room}. "
            "Free some space, or choose " + ("a TMPDIR" if places.is_url(target) else "a target") + " on another disk."
        )
    return f"The run may need up to {in_words(projected)} of disk, and {room}." if free < projected else ""
