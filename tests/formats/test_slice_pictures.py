import json

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import center_of_mass

import whe_dask as whe
from tests.support.scans import LPS, SPACING, STORAGE, ct, marked, names, save_nifti


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("format", ["png-slices", "jpeg-slices"])
def test_the_patients_left_is_on_the_right_and_the_index_leads_back(tmp_path, storage, format):
    nib.save(marked(storage), tmp_path / "a.nii")
    whe.process(tmp_path / "a.nii", tmp_path / "out", format=format)
    index = json.loads((tmp_path / "out/slices.json").read_text())
    assert [each["file"] for each in index["pictures"]] == names(tmp_path / "out")[:-1]
    pictures = np.array([Image.open(tmp_path / "out" / each["file"]) for each in index["pictures"]])
    number, row, column = center_of_mass(pictures > 100)
    assert (number, row, column) == (8, 12.5, 32.5)
    assert np.dot(index["pixel_to_ras"], [number, row, column, 1]) == pytest.approx(LPS @ [32.5, 12.5, 8, 1])
    voxel = np.dot(index["pixel_to_voxel"], [8, 12, 32, 1])[:3].round().astype(int)
    assert whe.open_volume(tmp_path / "a.nii").data[tuple(voxel)].compute() == 1000


def test_pixels_become_square(tmp_path):
    nib.save(marked("RAS"), tmp_path / "a.nii")
    whe.process(tmp_path / "a.nii", tmp_path / "out", format="png-slices", axis=1)  # Coronal: 2.5 by 0.75 mm.
    index = json.loads((tmp_path / "out/slices.json").read_text())
    pictures = np.array([Image.open(tmp_path / "out" / each["file"]) for each in index["pictures"]])
    assert pictures.shape == (40, 40, 40)
    centre = center_of_mass(pictures > pictures.max() / 2)
    assert centre[1] < 15 and centre[2] > 30
    assert np.dot(index["pixel_to_ras"], [*centre, 1]) == pytest.approx(LPS @ [32.5, 12.5, 8, 1], abs=0.3)


def test_the_folder_opens_again_and_only_ours_is_replaced(tmp_path):
    source = save_nifti(tmp_path / "a.nii", ct())
    for _ in range(2):
        whe.process(source, tmp_path / "out", format="png-slices", dtype="uint16", overwrite=True)
    volume = whe.open_volume(tmp_path / "out")
    assert np.array_equal(volume.data.compute(), whe.tone_map(ct(), spacing=SPACING, dtype="uint16"))
    assert np.allclose(volume.affine, LPS[:, [2, 1, 0, 3]])
    (tmp_path / "out/slice0001.xml").write_text("an annotation")
    with pytest.raises(whe.WheError, match="is kept"):
        whe.process(source, tmp_path / "out", format="png-slices", overwrite=True)
