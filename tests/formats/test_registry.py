"""A format in one file."""

import json
from pathlib import Path

import numpy as np
import pytest

import whe_dask as whe
from tests.support.scans import ct, save_nifti, voxels
from whe_dask.formats import registry
from whe_dask.formats.description import Format, Output
from whe_dask.formats.raw import RawReader, write_raw
from whe_dask.formats.volume import Volume, axial_affine


def open_toy(path):
    with Path(path).open("rb") as file:
        line = file.readline()
    dtype, shape = json.loads(line[3:])
    return Volume(
        RawReader(path, len(line), np.dtype(dtype), 1, tuple(shape)), axial_affine(), path, "toy", files=(path,)
    )


def write_toy(result, mapper):
    head = b"TOY" + json.dumps([result.dtype.name, result.like.shape]).encode() + b"\n"
    with Path(result.place).open("wb") as file:
        write_raw(file, result.like.reader, None, mapper, head)


TOY = Format("toy", "Toy", (".toy",), (b"TOY",), open=open_toy, outputs=(Output("toy", (".toy",), finish=write_toy),))


def test_all_commands_take_a_registered_format(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(registry, "FORMATS", list(registry.FORMATS))
    registry.register(TOY)
    cli("convert", save_nifti(tmp_path / "a.nii", ct()), tmp_path / "in/a.toy")
    assert (tmp_path / "in/a.toy").read_bytes().endswith(ct().tobytes())
    assert json.loads(cli("info", tmp_path / "in/a.toy", "--json").out)["format"] == "toy"
    cli("map", tmp_path / "in/a.toy", tmp_path / "b.toy", "--preview", tmp_path / "b.png")
    cli("batch", tmp_path / "in", tmp_path / "out")
    for name in ("b.toy", "out/a.toy"):
        assert np.array_equal(voxels(tmp_path / name), whe.tone_map(ct()))
    assert all(text in cli("map", "--help").out for text in (".toy", "Toy"))


@pytest.mark.parametrize(
    ("name", "title"), [("a.mgz", "FreeSurfer"), ("a.h5", "HDF5"), ("a.NPY", "NumPy"), ("a.tar.gz", "archive")]
)
def test_a_format_that_is_not_read_is_named(tmp_path, cli, name, title):
    (tmp_path / name).write_bytes(b"\x1f\x8b content")
    for source in (tmp_path / name, tmp_path):
        message = cli("info", source, code=2).err
        assert title in message
        assert "DICOM" not in message


def test_a_folder_of_other_scans_points_to_batch(tmp_path, cli):
    whe.convert(save_nifti(tmp_path / "a.nii", ct()), tmp_path / "in/a.mhd")
    assert "MetaImage files, not one scan" in cli("info", tmp_path / "in", code=2).err
