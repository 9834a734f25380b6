"""Records as each released format version wrote them. These must keep opening, so add cases and change none."""

import json

import nibabel as nib
import numpy as np
import zarr

import whe_dask as whe
from tests.support.scans import LPS, ct

RECORD_1 = """{"format_version": 1, "version": "0.1.0", "job": "map", "value_range": [-1024.0, 3071.0], "mask": "fov",
"settings": {"exponent": [1.0, 2.0], "clip_limit": "inf", "levels": 1024, "downscale": 16.0,
"value_range": [-1024.0, 3071.0], "reach": 1.0, "dither_levels": false, "dtype": "uint8", "mode": "slice",
"distance": "euclidean", "cutoff": null, "factors": [1.0, 3.0]}}"""
GEOMETRY_1 = """{"affine": [[0, 0, -0.75, 10], [0.5, -0.75, 0, 20], [2.5, 0, 0, -30], [0, 0, 0, 1]],
"geometry": "full", "axes": [0, 1, 2], "nifti": null}"""


def test_nifti_of_version_1(tmp_path):
    image = nib.Nifti1Image(ct().T, LPS)
    image.header.extensions.append(nib.nifti1.Nifti1Extension(6, f'{{"whe": {RECORD_1}}}'.encode()))
    nib.save(image, tmp_path / "a.nii")
    settings = whe.Settings(**whe.open_volume(tmp_path / "a.nii").record["settings"])
    assert (settings.exponent, settings.clip_limit) == ((1, 2), np.inf)


def test_zarr_of_version_1(tmp_path):
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    datasets = [{"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [2.55, 0.75, 0.75]}]}]
    ome = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": datasets}]}
    group = zarr.create_group(
        tmp_path / "a.zarr", attributes={"ome": ome, "whe": json.loads(RECORD_1) | json.loads(GEOMETRY_1)}
    )
    group.create_array("0", data=ct())
    volume = whe.open_volume(tmp_path / "a.zarr")
    assert volume.record == json.loads(RECORD_1)
    assert (volume.affine @ [2, 0, 0, 1]).tolist() == [10, 21, -25, 1]
    assert np.array_equal(volume.data.compute(), ct())
