"""A job's scan and mask, opened and checked against its target. No voxels are made here."""

import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from whe_dask.errors import writing
from whe_dask.formats.labels import Whole, unblended_if_labels
from whe_dask.formats.opening import open_source
from whe_dask.formats.placing import labels_on_grid_of
from whe_dask.formats.resampling import as_labels, untilted
from whe_dask.formats.volume import Volume
from whe_dask.method.masks import Mask
from whe_dask.pipeline import targets
from whe_dask.pipeline.job import Job
from whe_dask.pipeline.masks import mask_digest, open_on_grid
from whe_dask.pipeline.resume.journal import fingerprint
from whe_dask.pipeline.resume.workspace import EarlierWork, find_work, has_work
from whe_dask.storage.files import close_archives
from whe_dask.version import VERSION


@dataclass(frozen=True)
class Inputs:
    """The `source` and the `mask` of a job, on the grid that its result will have."""

    job: Job
    source: Volume
    mask: Mask[Volume]

    @property
    def volumes(self) -> list[Volume]:
        return [self.source, *self.mask.inputs]

    @property
    def result_dtype(self) -> np.dtype[Any]:
        """A conversion may still narrow it, once it has seen the values."""
        return np.dtype(self.job.settings.dtype) if self.job.settings else self.source.dtype

    @property
    def result_channels(self) -> tuple[int, ...]:
        return self.source.reader.channels or (self.job.settings.channels if self.job.settings else ())

    @property
    def notes(self) -> list[str]:
        """What was assumed or resampled while opening them, and what the target's format cannot keep."""
        return [*(note for each in self.volumes for note in each.notes), *targets.cautions(self.job, self.source)]

    @cached_property
    def key(self) -> str:
        """The fingerprint, as it was when it was first asked for."""
        return self.fingerprint()

    @cached_property
    def earlier_work(self) -> EarlierWork | None:
        """What an interrupted run of this very job has left."""
        with writing(self.job.target):
            return find_work(self.job.target, self.key) if has_work(self.job.target) else None

    @cached_property
    def _mask_facts(self) -> list[str | None]:
        """A mask file is known by its stat signature, like the source; an array only by its content."""
        return [self.mask.name, *(mask_digest(each.reader) for each in self.mask.inputs if not each.files)]

    @cached_property
    def _unique(self) -> list[str]:
        """Nothing tells whether values in memory are those of an interrupted run, so its work is never continued."""
        return [uuid.uuid4().hex] if self.job.volume else []

    def fingerprint(self) -> str:
        """A text that changes with the files and with all else that shapes the result."""
        job, source = self.job, self.source
        asked = VERSION, job.output.name, job.compress, job.settings and job.settings.as_dict(), self._mask_facts
        opened = str(job.choice.series), job.choice.labels_by, source.axes, source.shape, source.affine.tolist()
        downloads = [sorted(each.staging.fetched.items()) for each in self.volumes if each.staging]
        files = [file for each in self.volumes if not each.staging for file in each.files]
        return fingerprint(dict.fromkeys(files), asked, opened, downloads, *self._unique)


@contextmanager
def open_inputs(job: Job) -> Iterator[Inputs]:
    """Raises if the target's format cannot hold them. Within the block, nothing can be written over them."""
    if job.settings:
        inputs = Inputs(job, *open_on_grid(job.source, job.reading, job.mask))
    elif job.volume:  # Its notes were told when it was opened, and a local copy is its owner's to remove.
        inputs = Inputs(job, job.volume.replace(notes=(), staging=None), Mask())
    else:
        inputs = Inputs(job, _open_for_conversion(job), Mask())
    with ExitStack() as stack:
        for staging in filter(None, (each.staging for each in inputs.volumes)):
            stack.enter_context(staging)
        stack.callback(close_archives)
        guard = targets.guard_for(inputs.volumes, job.output.is_folder)
        with writing(job.target):
            for path in (job.target, *job.sidecars):
                guard.check(path, even_a_link=not job.replaces_links)
            if job.settings or (inputs.result_channels and not job.output.colour):
                targets.check_values_fit(job.target, job.output, inputs.result_dtype, inputs.result_channels)
            targets.check_fits(job.target, job.output, inputs.source)
        with guard.standing():
            yield inputs


def _open_for_conversion(job: Job) -> Volume:
    """The source, which is never interpolated if it is a label map."""
    choice = job.reading
    if job.follows:  # It gets the very header that its scan's result gets.
        (name, grid), labels = job.follows, open_source(job.source, replace(choice, untilt=False, spacing=None))
        volume = labels_on_grid_of(labels, grid.volume(name, labels.reader.frames), choice, may_cut=False)
        volume = untilted(volume) if choice.untilt else volume
    else:
        volume, _ = open_on_grid(job.source, choice, Mask())
    if job.is_label:
        volume = as_labels(volume)
    elif job.is_label is None:
        volume = unblended_if_labels(volume)
    if job.is_label and job.output.dtypes and volume.dtype.kind == "f":
        volume = volume.replace(reader=Whole(volume.reader, volume.name))
    return volume
