"""What the two ways through the method have in common. `Equaliser.way` chooses one, and nothing else asks which.

`Blockwise` takes any settings. `Tables` is several times quicker, and takes few levels on a coarse grid.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

import numpy as np

from whe_dask.method.anchors import anchors_of
from whe_dask.method.fast.buffers import Buffers
from whe_dask.method.grid import Grid, neighbours
from whe_dask.method.head import head_for
from whe_dask.method.levels import Bins
from whe_dask.method.tint import tint_for
from whe_dask.settings import Settings

if TYPE_CHECKING:  # pyFFTW takes most of a second to import. Until it is needed, a scan can be planned and unpacked.
    from whe_dask.method.weights import Spectrum


class OnLevels(Protocol):
    """A slice on the level axis. Only the way that placed it knows more of it."""

    @property
    def head(self) -> np.ndarray | None:
        """The shares of the head's curves in each cell, if the slice has a brain."""


P = TypeVar("P", bound=OnLevels)
# Copies some layers and pairs of the convolved histogram.
Fetch = Callable[[slice, slice], np.ndarray]


class Way(ABC, Generic[P]):
    """For the slices of one `grid`. A value in the resolved `settings` plus `offset` is a stored value."""

    def __init__(self, settings: Settings, offset: float, grid: Grid, inverted: bool) -> None:
        assert settings.levels
        self._settings, self._offset, self._inverted = settings, offset, inverted
        self.grid, self.levels = grid, settings.levels
        self._head = head_for(settings, offset, grid)
        self._anchors, self._tint = anchors_of(settings), tint_for(settings, offset, grid.spacing[-2:])

    @property
    def working_bytes(self) -> int:
        """What a task needs for this way, beyond what it needs for any."""
        return 0

    def empty(self, *shape: int) -> np.ndarray:
        """Room for the result of that many pixels."""
        return np.empty((*shape, *self._settings.channels), self._settings.dtype)

    @abstractmethod
    def place(self, plane: np.ndarray, inside: np.ndarray | None, buffers: Buffers) -> P:
        """A slice of any real type and layout. NaN, like a pixel that is not `inside`, is outside the image.

        The result is valid until `buffers` serve the next slice.
        """

    @abstractmethod
    def map_slice(self, placed: P, out: np.ndarray) -> None:
        """All other steps of slice mode."""

    def smooth(self, block: np.ndarray) -> None:
        """Turn the counts on the whole grid into local histograms, in place."""
        from whe_dask.method.fast.smoothing import smooth

        smooth(block, self.spectrum.gains)

    @cached_property
    def spectrum(self) -> "Spectrum":
        from whe_dask.method.weights import DistanceWeight, spectrum

        return spectrum(self.grid, DistanceWeight.of(self._settings))

    # The steps of volume mode, which layers.py puts together.

    @abstractmethod
    def survey(self, slices: Iterable[P]) -> Any:
        """What `bins_for` must know of some slices. The slices are not touched if that is nothing."""

    @abstractmethod
    def bins_for(self, surveys: Callable[[], list[Any]]) -> Bins:
        """Those of a volume. The `surveys` of its slabs are asked for only if they are needed."""

    def needs_presence(self, bins: Bins) -> bool:
        """Whether the sums of the local histograms take a convolution of their own, as one more pair after the bins."""
        return False

    @abstractmethod
    def count_pairs(self, placed: P, bins: Bins, pairs: range, layer: np.ndarray, share: float) -> None:
        """Add `share` of a slice to a `layer` of cells that holds those `pairs`."""

    @abstractmethod
    def look_up_slices(
        self, slices: range, placed: Callable[[int], P], bins: Bins, fetch: Fetch, out: np.ndarray
    ) -> None:
        """The limits may follow a slice's own noise, so each slice clips the two layers around it."""

    def _layers_around(self, slices: range) -> tuple[slice, list[tuple[int, int, float]]]:
        """The layers that `slices` need. For each slice: the two of those around it, and the weight of the second."""
        before, after, afterness = (
            each[slices.start : slices.stop] for each in neighbours(self.grid.shape[0], self.grid.cells[0])
        )
        first = before[0]
        return slice(int(first), int(after[-1]) + 1), list(zip(before - first, after - first, afterness, strict=True))
