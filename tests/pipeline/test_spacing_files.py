"""nnU-Net keeps the spacing of a TIFF stack in CASE.json."""

import json

import nibabel as nib
import numpy as np
import pytest
import tifffile

import whe_dask as whe
from tests.support.labels import marked_scan
from tests.support.scans import LPS, SPACING
from tests.support.trees import TILTED, nnunet_dataset


def _spacing(path):
    return json.loads(path.read_bytes())["spacing"]


@pytest.fixture
def stacks(tmp_path):
    for name, values in zip(("imagesTr/a_0000.tif", "labelsTr/a.tif"), marked_scan(), strict=True):
        (path := tmp_path / "in" / name).parent.mkdir(parents=True)
        tifffile.imwrite(path, values)
        path.with_name("a.json").write_text('{"spacing": [8, 5, 4], "by": "me"}')
    (tmp_path / "in/dataset.json").write_text('{"channel_names": {"0": "CT"}, "file_ending": ".tif"}')
    return tmp_path / "in"


def test_it_is_read_and_a_change_to_it_counts(stacks, tmp_path):
    for spacing in ([8, 5, 4], [3, 2, 1]):
        for path in stacks.glob("*/a.json"):
            path.write_text(json.dumps({"spacing": spacing}))
        whe.process_many(stacks, tmp_path / "out", preset="ct", others="convert", pictures=True, format="nii")
        for name in ("imagesTr/a_0000.nii", "labelsTr/a.nii"):
            assert list(nib.load(tmp_path / "out" / name).header.get_zooms()) == spacing[::-1]


@pytest.mark.parametrize("text", ['{"spacing": [1, 2]}', '{"spacing": "fine"}', '{"spacing": [1, 0, 1]}'])
def test_a_wrong_one_is_named(stacks, text):
    (stacks / "imagesTr/a.json").write_text(text)
    with pytest.raises(whe.WheError, match=r"a\.json must be"):
        whe.open_volume(stacks / "imagesTr/a_0000.tif")


@pytest.mark.parametrize("text", ["", "[1]", '{"name": "a"}'])
def test_another_file_of_that_name_is_ignored(stacks, text):
    (stacks / "imagesTr/a.json").write_text(text)
    assert whe.open_volume(stacks / "imagesTr/a_0000.tif").spacing == (1, 1, 1)


@pytest.mark.parametrize(("affine", "options"), [(LPS, {}), (TILTED, {"untilt": True}), (LPS, {"spacing": (3, 2, 1)})])
def test_it_is_written_beside_scan_and_label(tmp_path, affine, options):
    root, out = nnunet_dataset(tmp_path / "in", affine), tmp_path / "out"
    for status in ("copied", "unchanged"):
        reports = whe.process_many(root, out, preset="ct", others="convert", format="tif", **options)
        assert [each.status for each in reports if str(each.target).endswith(".json")] == [status] * 5
    for path in out.glob("*Tr/*.json"):
        assert np.allclose(_spacing(path), options.get("spacing", SPACING))
    assert not any("spacing is that" in " ".join(whe.open_volume(path).notes) for path in out.glob("*/*.tif"))


def test_the_datasets_own_follows_its_scan(stacks, tmp_path):
    whe.process_many(stacks, tmp_path / "out", preset="ct", others="convert", pictures=True, spacing=(3, 2, 1))
    for name in ("imagesTr/a.json", "labelsTr/a.json"):
        assert json.loads((tmp_path / "out" / name).read_bytes()) == {"spacing": [3, 2, 1], "by": "me"}
