"""Git LFS pointers in the place of any file of a source."""

import pytest

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import ct, save_nifti

POINTER = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'4d7a' * 16}\nsize 12345\n"


@pytest.mark.parametrize(
    ("target", "format", "replaced"),
    [
        *((name, None, name) for name in ("b.nii.gz", "b.nrrd", "b.mha", "b.tif")),
        ("b.mhd", None, "b.raw"),
        ("b.nhdr", None, "b.raw"),
        ("b", "png-slices", "b/slice0002.png"),
        ("b", "dicom", "b/000003.dcm"),
    ],
)
def test_a_pointer_is_named_with_its_remedy(tmp_path, cli, target, format, replaced):
    whe.process(dicom.save(tmp_path / "a", dicom.slices(ct())), tmp_path / target, format=format)
    (tmp_path / replaced).write_text(POINTER)
    said = cli("convert", tmp_path / target, tmp_path / "c.nii", code=2).err
    assert f"{replaced.rpartition('/')[2]} is a Git LFS pointer" in said and "git lfs pull" in said


def test_a_slice_without_an_ending_is_not_just_left_out(tmp_path, cli):
    source = dicom.save(tmp_path / "a", dicom.slices(ct()), name="IM{}")
    sorted(source.iterdir())[2].write_text(POINTER)
    assert "Git LFS pointer" in cli("info", source, code=2).err


def test_in_a_batch_it_fails_alone(tmp_path):
    save_nifti(tmp_path / "in/a.nii", ct())
    (tmp_path / "in/b.nii.gz").write_text(POINTER)
    sound, pointer = whe.process_many(tmp_path / "in", tmp_path / "out", convert=True)
    assert (sound.status, pointer.status) == ("done", "failed") and "Git LFS pointer" in pointer.cause
