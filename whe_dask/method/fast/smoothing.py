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

import numpy as np
import pyfftw

from whe_dask.method.fast import shuffles
from whe_dask.method.fast.transforms import Plans

_BATCH_VALUES = 1 << 15

_thread = threading.local()


def smooth(block: np.ndarray, gains: np.ndarray) -> None:
    """Filter `block`, C-ordered float32 of shape (pairs of bins, *cells, 2), in place; `gains` is from `arrange`."""
    if not hasattr(_thread, "filters"):
        _thread.filters = lru_cache(maxsize=1)(_PlaneFilter)
    planes = _thread.filters(*block.shape[-3:-1])
    packed = block.view(np.complex64)[..., 0]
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


class _Rows:
    """Two buffers of `size` rows of length `n`."""

    def __init__(self, n: int) -> None:
        self.size = max(1, min(_BATCH_VALUES // n, 1024) // shuffles.STRIPS) * shuffles.STRIPS
        # Rows are padded because power-of-two strides map a whole column to the same cache set.
        self.width = (math.ceil((n + 4) / 8) | 1) * 8
        self.samples, self.spectra = self.buffer(self.size), self.buffer(self.size)

    def buffer(self, rows: int) -> np.ndarray:
        return pyfftw.zeros_aligned((rows + 1, self.width), np.complex64, n=64)[1:]


class _PlaneFilter:
    """One thread's plans and buffers for planes of one shape."""

    def __init__(self, height: int, width: int) -> None:
        rows, columns = _Rows(width), _Rows(height)
        across, along = _twiddles(width)[: (width + 1) // 2], np.pad(_twiddles(height), (0, 4))
        along = np.array([np.repeat(along.real, 2), np.stack([-along.imag, along.imag], axis=1).ravel()])
        at_once = max(1, min(rows.size // height, columns.size // width))
        needed = at_once * 2 * len(across)
        transposed = columns.buffer(math.ceil(needed / columns.size) * columns.size)
        by_plane = transposed[:needed].view(np.uint64).reshape(at_once, -1, columns.width)
        self._tables = _shuffled(height), _paired(width), across, along
        moved = rows.samples.view(np.uint64), rows.spectra.view(np.uint64), by_plane
        self._buffers = *moved, columns.spectra, columns.samples
        samples, spectra = (np.split(buffer[:, :width], shuffles.STRIPS) for buffer in (rows.samples, rows.spectra))
        ends = list(zip(samples, spectra, spectra, strict=True))
        for batch in transposed.reshape(-1, columns.size, columns.width):
            ends.append((batch[:, :height], columns.spectra[:, :height], columns.samples[:, :height]))
        self._plans = Plans(ends, axes=(1,))

    def apply(self, planes: np.ndarray, gains: np.ndarray) -> None:
        planes = planes.view(np.uint64).reshape(-1, *planes.shape[-2:])
        self._plans.drive(shuffles.filter_planes, planes, gains, self._tables, self._buffers)


class CellFilter:
    """For a plane with few bins: a `layer` of (row, column, bin), whose cells lie at `places`.

    With the bins last, FFTW takes many transforms as one vector, and nothing is transposed. That halves the time.
    """

    def __init__(self, height: int, width: int, bins: int) -> None:
        # A spare column keeps the stride from being a power of two, at which FFTW takes twice as long.
        self.layer = pyfftw.zeros_aligned((height, width + 1 - width % 2, bins), np.float32, n=64)
        self.places = np.argsort(_shuffled(height)), np.argsort(_shuffled(width))
        packed = self.layer.view(np.complex64)[:, :width]
        self._plans = Plans([(packed, packed, packed)], axes=(0, 1))
        # A frequency that is its own mirror image needs no turn.
        self._twiddles = tuple(np.where(2 * np.arange(n) == n, 1, _twiddles(n)) for n in (height, width))

    @staticmethod
    def of(height: int, width: int, bins: int) -> "CellFilter":
        """This thread's own."""
        if not hasattr(_thread, "cell_filters"):
            _thread.cell_filters = lru_cache(maxsize=2)(CellFilter)  # One for the levels, and one for the head.
        return _thread.cell_filters(height, width, bins)

    @staticmethod
    def gains(arranged: np.ndarray, width: int) -> np.ndarray:
        """Those that `arrange` gave, as `apply` reads them: by frequency, and quartered for two butterflies."""
        gains = arranged[_paired(width), shuffles.MARGIN : -shuffles.MARGIN].T.copy()
        gains[:, _paired(width) < 2] /= 2
        return gains

    def apply(self, gains: np.ndarray) -> None:
        self._plans.drive(shuffles.filter_cells, self.layer, gains, self._twiddles)


class _DepthTransform:
    """The DCT along the first of three axes, into `spectrum` and back."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        n = shape[0]
        self.spectrum = pyfftw.empty_aligned(shape, np.complex64, n=64)
        self._order = _shuffled(n)
        self._low, self._high = self.spectrum[1 : (n + 1) // 2], self.spectrum[n - 1 : n // 2 : -1]
        self._twiddles = _twiddles(n)[1 : (n + 1) // 2, None, None]
        self._forward, self._backward = Plans([(self.spectrum, self.spectrum, self.spectrum)], axes=(0,))[0]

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
