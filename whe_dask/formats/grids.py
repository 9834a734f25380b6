"""The grid of a scan, small enough to be kept and sent about, so that its labels need not open it again."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from whe_dask.formats.reader import ArrayReader
from whe_dask.formats.volume import Layout, Volume

_SAME_MM = 1e-5


@dataclass(frozen=True)
class VoxelGrid:
    """As JSON `text`."""

    text: str

    @classmethod
    def of(cls, volume: Volume) -> "VoxelGrid":
        facts = {name: getattr(volume, name) for name in ("format", "geometry", "axes", "nifti", "resampled")}
        more = {"shape": volume.reader.shape, "affine": volume.affine.tolist(), "layout": asdict(volume.layout)}
        if volume.distances:
            more["distances"] = volume.distances
        return cls(json.dumps(facts | more))

    def volume(self, name: str = "", frames: int = 1) -> Volume:
        """Of zeros."""
        facts: dict[str, Any] = json.loads(self.text)
        reader = ArrayReader(np.broadcast_to(np.uint8(0), facts.pop("shape")))
        reader.frames = frames
        layout = facts["layout"] | {"units": tuple(map(tuple, facts["layout"]["units"]))}
        facts |= {"affine": np.array(facts["affine"]), "axes": tuple(facts["axes"]), "layout": Layout(**layout)}
        return Volume(reader, name=name, distances=tuple(facts.pop("distances", ())), **facts)

    def matches(self, other: "VoxelGrid | None") -> bool:
        """Whether the two files have the same voxels in the same order."""
        if other is None:
            return False
        ours, theirs = self.volume().as_stored(), other.volume().as_stored()
        is_alike = ours.shape == theirs.shape and ours.geometry == theirs.geometry
        return is_alike and bool(np.allclose(ours.affine, theirs.affine, rtol=1e-6, atol=_SAME_MM))
