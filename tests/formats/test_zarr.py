import json

import ngff_zarr
import numpy as np
import pytest
import zarr
from ome_zarr_models.v05.image import Image

import whe_dask as whe
from tests.support.scans import SPACING, contents, ct, save_nifti, save_zarr, voxels


def test_other_readers_accept_the_pyramid(tmp_path):
    values = ct((5, 301, 280))
    whe.process(save_nifti(tmp_path / "a.nii", values), tmp_path / "b.zarr")
    model = Image.from_zarr(zarr.open_group(tmp_path / "b.zarr", mode="r"))
    assert len(model.ome_attributes.multiscales[0].datasets) == 3
    fine, coarse, _ = ngff_zarr.from_ngff_zarr(str(tmp_path / "b.zarr")).images
    expected = whe.tone_map(values, spacing=SPACING)
    assert np.array_equal(fine.data.compute(), expected)
    assert np.abs(coarse.data.compute() - expected[:, :300].reshape(5, 150, 2, 140, 2).mean(axis=(2, 4))).max() <= 0.5
    assert (fine.scale, fine.axes_units["x"]) == ({"z": 2.5, "y": 0.75, "x": 0.75}, "millimeter")
    assert (coarse.scale["x"], coarse.translation["x"]) == (1.5, fine.translation["x"] + 0.375)


@pytest.mark.parametrize("mode", ["slice", "volume"])
def test_the_stores_files_depend_on_neither_chunks_nor_workers(tmp_path, mode):
    values, stores = ct((45, 150, 140)), []
    for number, chunks in enumerate([(1, 150, 140), (7, 64, 33), (13, 100, 140), (45, 20, 20)]):
        source = save_zarr(tmp_path / f"{number}.zarr", values, chunks)
        whe.process(source, tmp_path / f"out{number}.zarr", workers=number + 1, mode=mode)
        stores.append(contents(tmp_path / f"out{number}.zarr"))
    assert all(store == stores[0] for store in stores)
    assert np.array_equal(voxels(tmp_path / "out0.zarr"), whe.tone_map(values, mode=mode))


def test_axes_and_units_of_other_tools(tmp_path):
    scale = {"z": 2500, "y": 750, "x": 500}
    image = ngff_zarr.to_ngff_image(ct()[None, None], "tczyx", scale, axes_units=dict.fromkeys("zyx", "micrometer"))
    ngff_zarr.to_ngff_zarr(str(tmp_path / "a.zarr"), ngff_zarr.to_multiscales(image, []), version="0.4")
    volume = whe.open_volume(tmp_path / "a.zarr")
    assert volume.spacing == pytest.approx((2.5, 0.75, 0.5))
    assert np.array_equal(volume.data.compute(), ct())
    assert np.array_equal(voxels(save_zarr(tmp_path / "b.zarr", ct().T, dimension_names="xyz")), ct())


def test_a_group_is_opened_only_if_it_leaves_no_choice(tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr")
    group.create_array("ct", data=ct())
    assert np.array_equal(voxels(tmp_path / "a.zarr"), ct())
    group.create_array("pet", data=ct())
    with pytest.raises(whe.WheError, match="holds ct, pet"):
        whe.open_volume(tmp_path / "a.zarr")


def test_limits_are_above_micro_ct(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(10000, 4096, 4096), chunks=(64, 256, 256), dtype="u2")
    zarr.create_array(tmp_path / "b.zarr", shape=(10**7, 10**5, 10**5), chunks=(64, 256, 256), dtype="u2")
    assert whe.process(tmp_path / "a.zarr", tmp_path / "out.zarr", memory="4GB", dry_run=True).plan.memory < 4e9
    with pytest.raises(whe.WheError, match="past the limits"):
        whe.open_volume(tmp_path / "b.zarr")


def test_a_newer_format_version_is_refused(tmp_path):
    whe.process(save_nifti(tmp_path / "a.nii", ct()), tmp_path / "b.zarr")
    group = json.loads((tmp_path / "b.zarr/zarr.json").read_text())
    group["attributes"]["whe"]["format_version"] += 1
    (tmp_path / "b.zarr/zarr.json").write_text(json.dumps(group))
    with pytest.raises(whe.WheError, match="Upgrade"):
        whe.open_volume(tmp_path / "b.zarr")
