"""Writing OME-Zarr 0.5, slab by slab and in any order."""

import json
import math

import numpy as np
from zarr.codecs import ZstdCodec

from whe_dask.formats.description import Mapper, Result
from whe_dask.formats.reader import Box
from whe_dask.formats.record import KEY, with_geometry
from whe_dask.formats.volume import Volume
from whe_dask.formats.zarr import nifti_header
from whe_dask.formats.zarr.ome import space_axes
from whe_dask.storage import places
from whe_dask.storage.stores import array_metadata, encoded

_COARSEST_SIDE = 128
_CHUNK = (16, 256, 256)
_GROUP = {"zarr_format": 3, "node_type": "group"}
_COLOURS = {"red": "FF0000", "green": "00FF00", "blue": "0000FF"}


class ZarrWriter:
    """Each slab is one shard of every level, so no two tasks write to one file. Slabs are a power of two deep.

    For the same reason the pyramid halves rows and columns only. Its arrays open at once, but it is no image until
    `seal`.
    """

    def __init__(self, result: Result) -> None:
        self.place, self.timed, self.levels = result.place, result.like.reader.frames > 1, _arrays(result)
        self.is_labels = result.is_labels
        places.write_checked(f"{self.place}/zarr.json", json.dumps(_GROUP).encode())
        for level, metadata in enumerate(self.levels):
            places.write_checked(f"{self.place}/{level}/zarr.json", metadata)

    def write(self, frame: int, box: Box, values: np.ndarray) -> places.Checksums:
        checksums: places.Checksums = {}
        where = (*([frame] if self.timed else []), ..., box[0], slice(None), slice(None))
        values = np.moveaxis(values, 3, 0) if values.ndim == 4 else values
        for level, metadata in enumerate(self.levels):
            values = _halved(values, self.is_labels) if level else values
            for name, content in encoded(metadata, where, values).items():
                checksums |= places.write_checked(f"{self.place}/{level}/{name}", content)
        return checksums


def _outer_axes(result: Result) -> dict[str, int]:
    """The sizes of the axes that come before space, by name."""
    sizes = {"t": result.like.reader.frames, "c": math.prod(result.channels)}
    return {name: size for name, size in sizes.items() if size > 1}


def _arrays(result: Result) -> list[bytes]:
    """The metadata of each level."""
    outer, levels = _outer_axes(result), []
    for plane in _planes(result.like):
        chunk = tuple(min(most, n) for most, n in zip(_CHUNK, (result.slab, *plane), strict=True))
        shard = tuple(math.ceil(n / size) * size for n, size in zip((result.slab, *plane), chunk, strict=True))
        levels.append(
            array_metadata(
                shape=(*outer.values(), result.like.reader.shape[0], *plane),
                dtype=result.dtype,
                chunks=(*(1 for _ in outer), *chunk),
                shards=(*(size if name == "c" else 1 for name, size in outer.items()), *shard),
                compressors=ZstdCodec(level=1, checksum=True),
                chunk_key_encoding={"name": "default", "separator": "."},
                dimension_names=[*outer, *"zyx"],
            )
        )
    return levels


def seal(result: Result, mapper: Mapper) -> None:
    """Write the metadata that makes the shards an image."""
    place, volume = result.place, result.like
    for level, metadata in enumerate(_arrays(result)):
        places.write_checked(f"{place}/{level}/zarr.json", metadata)
    if result.name.lower().endswith(nifti_header.SUFFIX) and not result.channels:
        nifti_header.write_header(result)
    outer = _outer_axes(result)
    spacing = np.array(volume.spacing)
    # The translation is ITK's origin: LPS, in reverse.
    origin = (volume.affine[:3, 3] * [-1, -1, 1])[::-1]
    datasets = []
    for level in range(len(_planes(volume))):
        factors = np.array([1, 2**level, 2**level])
        steps = [
            {"type": "scale", "scale": [1.0] * len(outer) + (spacing * factors).tolist()},
            {
                "type": "translation",
                "translation": [0.0] * len(outer) + (origin + spacing * (factors - 1) / 2).tolist(),
            },
        ]
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    axes = [{"name": name, "type": {"t": "time", "c": "channel"}[name]} for name in outer]
    axes += space_axes(volume)
    lo, hi = result.window
    shown = {"active": True, "window": {"min": lo, "max": hi, "start": lo, "end": hi}}
    if result.channels:
        model, channels = "color", [{**shown, "label": name, "color": colour} for name, colour in _COLOURS.items()]
    else:
        model, channels = "greyscale", [{**shown, "color": "FFFFFF"}]
    ome = {
        "version": "0.5",
        "multiscales": [{"name": "image", "type": "mean", "axes": axes, "datasets": datasets}],
        "omero": {"channels": channels, "rdefs": {"model": model, "defaultZ": volume.reader.shape[0] // 2}},
    }
    group = _GROUP | {"attributes": {"ome": ome, KEY: with_geometry(volume)}}
    places.write_checked(f"{place}/zarr.json", json.dumps(group, indent=2, allow_nan=False).encode())


def is_result(place: str) -> bool:
    """Whether the folder `place` holds a result of ours and nothing else."""
    try:
        attributes = json.loads(places.read(f"{place}/zarr.json") or "")["attributes"]
        ours = {
            "zarr.json",
            nifti_header.NAME,
            *(dataset["path"] for dataset in attributes["ome"]["multiscales"][0]["datasets"]),
        }
        return KEY in attributes and all(name in ours or places.is_litter(name) for name in places.names(place))
    except (ValueError, LookupError, TypeError):
        return False


def _planes(volume: Volume) -> list[tuple[int, ...]]:
    planes = [volume.reader.shape[1:]]
    while max(planes[-1]) > _COARSEST_SIDE and min(planes[-1]) > 1:
        planes.append(tuple(n // 2 for n in planes[-1]))
    return planes


def _halved(values: np.ndarray, is_labels: bool) -> np.ndarray:
    """Means of 2 × 2 pixels, or one of the four labels; an odd last row or column is dropped."""
    height, width = (n // 2 * 2 for n in values.shape[-2:])
    if is_labels:
        return values[..., 0:height:2, 0:width:2]
    whole = values.dtype.kind != "f" and values.dtype.itemsize < 8
    wide = np.dtype(f"i{2 * values.dtype.itemsize}" if whole else np.result_type(values.dtype, np.float32))
    rows = np.add(values[..., 0:height:2, :], values[..., 1:height:2, :], dtype=wide)
    sums = rows[..., 0:width:2] + rows[..., 1:width:2]
    return ((sums + 2) >> 2 if whole else sums / 4).astype(values.dtype)
