"""Writing OME-Zarr 0.5, slab by slab and in any order."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from zarr.codecs import ZstdCodec

from whe_dask.formats import places
from whe_dask.formats.reader import Box
from whe_dask.formats.record import KEY, with_geometry
from whe_dask.formats.stores import StoredArray
from whe_dask.formats.volume import Volume

_COARSEST_SIDE = 128
_CHUNK = (16, 256, 256)


@dataclass(frozen=True)
class ZarrWriter:
    """Each slab is one shard of every level, so no two tasks write to one file.

    For the same reason the pyramid halves rows and columns only.
    """

    levels: tuple[StoredArray, ...]
    timed: bool

    @classmethod
    def create(cls, place: str, volume: Volume, dtype: np.dtype[Any], depth: int) -> "ZarrWriter":
        """Create the arrays for slabs of `depth`, a power of two. The group stays no image until `seal`."""
        slices, time = volume.reader.shape[0], (1,) * (volume.reader.frames > 1)
        levels = []
        for level, plane in enumerate(_planes(volume)):
            chunk = tuple(min(most, n) for most, n in zip(_CHUNK, (depth, *plane), strict=True))
            shard = tuple(math.ceil(n / size) * size for n, size in zip((depth, *plane), chunk, strict=True))
            options = {
                "shards": (*time, *shard),
                "compressors": ZstdCodec(level=1, checksum=True),
                "dimension_names": "tzyx"[-3 - len(time) :],
            }
            shape = (*volume.shape[: len(time)], slices, *plane)
            levels.append(StoredArray.create(f"{place}/{level}", shape, (*time, *chunk), dtype, **options))
        return cls(tuple(levels), bool(time))

    def write(self, frame: int, box: Box, values: np.ndarray) -> None:
        for level, stored in enumerate(self.levels):
            values = _halved(values) if level else values
            stored[(frame, box[0]) if self.timed else box[0]] = values


def seal(place: str, volume: Volume, window: tuple[float, float]) -> None:
    """Write the metadata that makes the arrays at `place` the image `volume`, to be shown in `window`."""
    time = volume.reader.frames > 1
    spacing = np.array(volume.spacing)
    # Readers that know only scale and translation take the axes for ITK's: LPS, in reverse.
    origin = (volume.affine[:3, 3] * [-1, -1, 1])[::-1]
    datasets = []
    for level in range(len(_planes(volume))):
        factors = np.array([1, 2**level, 2**level])
        steps = [
            {"type": "scale", "scale": [1.0] * time + (spacing * factors).tolist()},
            {"type": "translation", "translation": [0.0] * time + (origin + spacing * (factors - 1) / 2).tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    axes = [{"name": "t", "type": "time"}] * time + [{"name": n, "type": "space", "unit": "millimeter"} for n in "zyx"]
    lo, hi = window
    channel = {"active": True, "color": "FFFFFF", "window": {"min": lo, "max": hi, "start": lo, "end": hi}}
    ome = {
        "version": "0.5",
        "multiscales": [{"name": "image", "type": "mean", "axes": axes, "datasets": datasets}],
        "omero": {"channels": [channel], "rdefs": {"model": "greyscale", "defaultZ": volume.reader.shape[0] // 2}},
    }
    group = {"zarr_format": 3, "node_type": "group", "attributes": {"ome": ome, KEY: with_geometry(volume)}}
    places.write(f"{place}/zarr.json", json.dumps(group, indent=2, allow_nan=False).encode())


def is_result(place: str) -> bool:
    """Whether the folder `place` holds a result of ours and nothing else."""
    try:
        attributes = json.loads(places.read(f"{place}/zarr.json") or "")["attributes"]
        ours = {"zarr.json", *(dataset["path"] for dataset in attributes["ome"]["multiscales"][0]["datasets"])}
        return KEY in attributes and all(name in ours or name == ".DS_Store" for name in places.names(place))
    except (ValueError, LookupError, TypeError):
        return False


def _planes(volume: Volume) -> list[tuple[int, ...]]:
    planes = [volume.reader.shape[1:]]
    while max(planes[-1]) > _COARSEST_SIDE and min(planes[-1]) > 1:
        planes.append(tuple(n // 2 for n in planes[-1]))
    return planes


def _halved(values: np.ndarray) -> np.ndarray:
    """Means of 2 × 2 pixels; an odd last row or column is dropped."""
    height, width = (n // 2 * 2 for n in values.shape[1:])
    whole = values.dtype.kind != "f" and values.dtype.itemsize < 8
    wide = np.dtype(f"i{2 * values.dtype.itemsize}" if whole else np.result_type(values.dtype, np.float32))
    rows = np.add(values[:, 0:height:2], values[:, 1:height:2], dtype=wide)
    sums = rows[..., 0:width:2] + rows[..., 1:width:2]
    return ((sums + 2) >> 2 if whole else sums / 4).astype(values.dtype)
