"""The recipes of datasets.md, and nnU-Net's own check of what they make."""

import shlex

import numpy as np
import pytest

from tests.support.scans import LPS, SPACING
from tests.support.trees import TILTED, nnunet_dataset
from tests.test_docs import blocks

pytestmark = pytest.mark.xdist_group("torch")


def recipe(word):
    (block,) = (each for each in blocks("datasets.md", "sh") if word in each)
    return shlex.split(block.splitlines()[0].removeprefix("whe "))


@pytest.mark.parametrize("flags", [(), ("--format", "nrrd"), ("--untilt",), ("--untilt", "--format", "nrrd")])
def test_nnunet_accepts_the_result(tmp_path, monkeypatch, cli, flags):
    from nnunetv2.experiment_planning.verify_dataset_integrity import verify_dataset_integrity

    monkeypatch.chdir(tmp_path)
    command = recipe("nnUNet_raw")
    nnunet_dataset(tmp_path / command[1], TILTED if "--untilt" in flags else LPS)
    cli(*command, *flags)
    verify_dataset_integrity(str(tmp_path / command[2]), num_processes=1)
    assert len(list((tmp_path / command[2]).glob("*Tr/*"))) == 4


def test_nnunet_finds_the_spacing_of_tiff_results(tmp_path, cli):
    from nnunetv2.imageio.tif_reader_writer import Tiff3DIO

    cli("batch", nnunet_dataset(tmp_path / "in"), tmp_path / "out", "--preset=ct", "--others=convert", "--format=tif")
    image, facts = Tiff3DIO().read_images([str(tmp_path / "out/imagesTr/a_0000.tif")])
    labels, label_facts = Tiff3DIO().read_seg(str(tmp_path / "out/labelsTr/a.tif"))
    assert image.shape == labels.shape == (1, 4, 96, 96)
    assert tuple(facts["spacing"]) == tuple(label_facts["spacing"]) == SPACING


def test_the_recipe_for_a_model_of_pictures(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    command = recipe("png-slices")
    nnunet_dataset(tmp_path / command[1])
    cli(*command)
    exec(blocks("datasets.md", "python")[0], found := {})
    assert found["picture"].shape == (96, 96, 3) and set(np.unique(found["labels"])) == {0, 1, 2}
