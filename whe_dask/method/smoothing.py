"""Convolution of histograms with mirrored edges, through pyFFTW.

Mirrored convolution is a DCT-II, a product with the kernel's DCT-I, and the inverse. FFTW vectorises only its complex
FFT, so the DCT is built on that (Makhoul 1980): take the even samples and then the odd ones backwards, transform, and
combine frequencies k and n − k in a butterfly. That gives the DCT up to a factor for each frequency, which the way
back undoes. The whole filter is real and linear, so two bins ride in one transform as its real and imaginary part.

FFTW only ever sees contiguous rows, in batches that fit the L2 cache, with transposes in between. On long axes that
is three times faster than letting it stride through the array.
"""

import math
import threading
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pyfftw

from whe_dask.method import shuffles

_BATCH_VALUES = 1 << 15

_planning = threading.Lock()
_thread = threading.local()


def smooth(page: np.ndarray, gains: np.ndarray) -> None:
    """Filter `page`, C-ordered float32 of shape (pairs of bins, *cells, 2), in place; `gains` is from `arrange`."""
    if not hasattr(_thread, "filters"):
        _thread.filters = lru_cache(maxsize=1)(_PlaneFilter)
    planes = _thread.filters(*page.shape[-3:-1])
    packed = page.view(np.complex64)[..., 0]
    if packed.ndim == 3 or packed.shape[1] == 1:
        planes.apply(packed, gains)
        return
    depth = _DepthTransform(packed.shape[1:])
    for volume in packed:
        depth.forward(volume)
        planes.apply(depth.spectrum, gains)
        depth.backward(volume)


def arrange(gains: np.ndarray) -> np.ndarray:
    """Lay out gains, one for each DCT frequency of the grid, as `smooth` reads them."""
    *depth, height, width = gains.shape
    arranged = np.zeros((*depth, width + width % 2, height + 2 * shuffles.MARGIN), np.float32)
    arranged[..., _paired(width), shuffles.MARGIN : -shuffles.MARGIN] = gains.swapaxes(-1, -2)
    arranged[..., -shuffles.MARGIN] = arranged[..., shuffles.MARGIN]  # Frequency 0 is its own mirror image.
    arranged[..., :2, :] /= 2  # For the butterfly along the row; the other rows get one across too.
    arranged[..., 2:, :] /= 4
    return arranged.reshape(-1, arranged.shape[-1])


def _paired(n: int) -> np.ndarray:
    """A place for each frequency such that k and n − k are neighbours; 0 and n/2 make the first pair."""
    k = np.arange(n)
    return np.where(2 * k == n, 1, np.where(2 * k < n, 2 * k, 2 * (n - k) + 1))


def _shuffled(n: int) -> np.ndarray:
    return np.concatenate([np.arange(0, n, 2), np.arange(1, n, 2)[::-1]])


def _twiddles(n: int) -> np.ndarray:
    return np.exp(1j * np.pi * np.arange(n) / n).astype(np.complex64)


def _plan(source: np.ndarray, target: np.ndarray, axis: int, direction: str) -> pyfftw.FFTW:
    # Measured plans differ from run to run in their last bits, and dithering turns those into other bytes.
    # Wisdom that the host program measured would leak into estimated plans, so it is set aside meanwhile.
    with _planning:
        wisdom = pyfftw.export_wisdom()
        pyfftw.forget_wisdom()
        try:
            return pyfftw.FFTW(source, target, (axis,), f"FFTW_{direction}", ["FFTW_ESTIMATE"])
        finally:
            pyfftw.import_wisdom(wisdom)


class _Rows:
    """Two buffers of `size` rows of length `n`."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.size = max(8, min(_BATCH_VALUES // n, 1024) // 8 * 8)
        # Rows are padded because power-of-two strides map a whole column to the same cache set.
        self.width = (math.ceil((n + 4) / 8) | 1) * 8
        self.samples, self.spectra = self.buffer(self.size), self.buffer(self.size)

    def buffer(self, rows: int) -> np.ndarray:
        return pyfftw.zeros_aligned((rows + 1, self.width), np.complex64, n=64)[1:]

    def batches(self, rows: int) -> list[tuple[int, int]]:
        """The first row and the number of rows of each batch."""
        return [(start, min(self.size, rows - start)) for start in range(0, rows, self.size)]


class _PlaneFilter:
    """One thread's plans and buffers for planes of one shape."""

    def __init__(self, height: int, width: int) -> None:
        self._rows, self._columns = _Rows(width), _Rows(height)
        self._order, self._places = _shuffled(height), _paired(width)
        self._across, along = _twiddles(width)[: (width + 1) // 2], np.pad(_twiddles(height), (0, 4))
        self._along = np.array([np.repeat(along.real, 2), np.stack([-along.imag, along.imag], axis=1).ravel()])
        self._at_once = max(1, min(self._rows.size // height, self._columns.size // width))
        needed, size = self._at_once * 2 * len(self._across), self._columns.size
        self._transposed = self._columns.buffer(math.ceil(needed / size) * size)
        self._by_plane = self._transposed[:needed].view(np.uint64).reshape(self._at_once, -1, self._columns.width)
        # Plans of its own for each batch of columns: pointing one plan elsewhere holds the GIL for too long.
        spectra, mixed = (buffer[:, :height] for buffer in (self._columns.spectra, self._columns.samples))
        batches = self._transposed.reshape(-1, size, self._columns.width)[..., :height]
        self._column_plans = [
            (_plan(each, spectra, 1, "FORWARD"), _plan(mixed, each, 1, "BACKWARD")) for each in batches
        ]
        self._forward = _plan(self._rows.samples[:, :width], self._rows.spectra[:, :width], 1, "FORWARD")
        self._backward = _plan(self._rows.spectra[:, :width], self._rows.samples[:, :width], 1, "BACKWARD")

    def apply(self, planes: np.ndarray, gains: np.ndarray) -> None:
        rows, height = self._rows, self._columns.n
        samples, spectra = rows.samples.view(np.uint64), rows.spectra.view(np.uint64)
        planes = planes.view(np.uint64).reshape(-1, height, rows.n)
        for first in range(0, len(planes), self._at_once):
            group = planes[first : first + self._at_once]
            layout = group, self._order, self._by_plane, self._places
            steps = list(pairwise([(0, 0), *rows.batches(len(group) * height), (0, 0)]))
            occupied = False
            for done, coming in steps:  # Rows of zeros are their own transform.
                occupied = shuffles.between_forward(*layout, spectra if occupied else samples, samples, done, coming)
                if occupied:
                    self._forward.execute()
            self._filter_columns(first, len(group), gains)
            for done, coming in steps:
                shuffles.between_backward(*layout, spectra, samples, done, coming)
                if coming[1]:
                    self._backward.execute()

    def _filter_columns(self, first: int, planes: int, gains: np.ndarray) -> None:
        columns, per_plane = self._columns, 2 * len(self._across)
        spectra, mixed = columns.spectra, columns.samples
        for (start, count), (forward, backward) in zip(
            columns.batches(planes * per_plane), self._column_plans, strict=False
        ):
            forward.execute()
            shuffles.mix(spectra, mixed, gains, self._across, self._along, first * per_plane + start, count)
            if count < columns.size:
                mixed[count:] = 0
            backward.execute()


class _DepthTransform:
    """The DCT along the first of three axes, into `spectrum` and back."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        n = shape[0]
        self.spectrum = pyfftw.empty_aligned(shape, np.complex64, n=64)
        self._order = _shuffled(n)
        self._low, self._high = self.spectrum[1 : (n + 1) // 2], self.spectrum[n - 1 : n // 2 : -1]
        self._twiddles = _twiddles(n)[1 : (n + 1) // 2, None, None]
        self._forward = _plan(self.spectrum, self.spectrum, 0, "FORWARD")
        self._backward = _plan(self.spectrum, self.spectrum, 0, "BACKWARD")

    def forward(self, volume: np.ndarray) -> None:
        np.take(volume, self._order, axis=0, out=self.spectrum, mode="clip")
        self._forward.execute()
        turned = self._high * self._twiddles
        np.subtract(self._low, turned, out=self._high)
        self._low += turned

    def backward(self, volume: np.ndarray) -> None:
        difference = self._low - self._high
        self._low += self._high
        self._low *= 0.5
        np.multiply(difference, self._twiddles.conj() * 0.5, out=self._high)
        self._backward.execute()
        volume[self._order] = self.spectrum
