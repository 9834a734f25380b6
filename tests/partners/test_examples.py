"""The manual's notebook in a real kernel, and the examples of the transforms."""

from importlib import import_module
from pathlib import Path

import pytest

import whe_dask as whe
from tests.support.examples import check_examples


def test_the_notebook(tmp_path):
    import nbformat
    from nbclient import execute

    notebook = nbformat.read(Path(__file__).parents[2] / "docs/notebook.ipynb", 4)
    outputs = [each for cell in execute(notebook, cwd=tmp_path).cells for each in cell.get("outputs", ())]
    assert sum("image/png" in each.get("data", ()) for each in outputs) == 3
    assert (tmp_path / "nodule.pdf").read_bytes().startswith(b"%PDF")
    assert whe.open_volume(tmp_path / "mapped.nii.gz").record["settings"]["tint"]


@pytest.mark.parametrize(("module", "name"), [("monai", "ToneMap"), ("monai", "ToneMapd"), ("torchio", "ToneMap")])
def test_the_examples_of_the_transforms(module, name):
    check_examples(getattr(import_module(f"whe_dask.{module}"), name))
