"""Earlier work is used only if it is this job's, and whole."""

import errno
import gzip
import os

import numpy as np
import pytest

import whe_dask as whe
from tests.support import dicom, torture
from tests.support.processes import finished_steps, interrupt_after
from tests.support.scans import SPACING, ct, names, save_nifti, save_zarr, voxels
from whe_dask.formats.zarr.writer import ZarrWriter

VALUES = ct((16, 260, 260))
MAPPED = whe.tone_map(VALUES, spacing=SPACING)


def interrupted(source, target, **options):
    with pytest.raises(KeyboardInterrupt):
        whe.process(source, target, workers=1, progress=interrupt_after("Mapping", 3), **options)
    return target.with_name(f".{target.name}.whe-work")


@pytest.fixture
def scan(tmp_path):
    return save_nifti(tmp_path / "scan.nii.gz", VALUES)


@pytest.mark.heavy
def test_seeded_rounds_of_kill_damage_and_resume(tmp_path):
    scans = torture.sources(tmp_path)
    outcomes = [torture.one_round(seed, scans, tmp_path / str(seed)) for seed in range(0, len(torture.CASES), 3)]
    assert all(np.sum(outcomes, axis=0))


@pytest.mark.parametrize("name", ["out.zarr", "out.nii.gz"])
@pytest.mark.parametrize("part", ["source", "result", "done"])
@pytest.mark.parametrize("damage", [None, lambda _: b"", lambda whole: bytes(len(whole))], ids=range(3))
def test_a_damaged_piece_is_made_again_and_the_rest_kept(tmp_path, scan, name, part, damage):
    work = interrupted(scan, tmp_path / name)
    part = "slabs" if (name, part) == ("out.nii.gz", "result") else part
    files = [path for path in work.glob(f"*/{part}/**/*") if path.is_file() and path.name != "zarr.json"]
    file = max(files, key=lambda path: (path.name.startswith("slab"), path.stat().st_size))
    file.write_bytes(damage(file.read_bytes())) if damage else file.unlink()
    assert whe.process(scan, tmp_path / name).resumed_slabs == (3 if part == "source" else 2)
    assert np.array_equal(voxels(tmp_path / name), MAPPED)


def test_a_slab_is_marked_only_after_it_is_written(tmp_path, scan, monkeypatch):
    write, marked = ZarrWriter.write, []

    def watched(*arguments):
        marked.append(finished_steps(tmp_path / "out.zarr"))
        return write(*arguments)

    monkeypatch.setattr(ZarrWriter, "write", watched)
    whe.process(scan, tmp_path / "out.zarr", workers=1)
    assert marked == list(range(8))


def test_another_releases_work_is_not_used(tmp_path, scan, monkeypatch):
    interrupted(scan, tmp_path / "out.zarr")
    monkeypatch.setattr("whe_dask.pipeline.inputs.VERSION", "9.9.9")
    assert whe.process(scan, tmp_path / "out.zarr").resumed_slabs == 0


def test_work_that_is_removed_during_the_run_gives_no_result(tmp_path, scan):
    def free_space(stage, done, total):
        if (stage, done) == ("Mapping", 2):
            next(tmp_path.glob(".out.zarr.whe-work/*/result/0/c*")).unlink()

    with pytest.raises(whe.WheError, match="removed during the run"):
        whe.process(scan, tmp_path / "out.zarr", workers=1, progress=free_space)
    whe.process(scan, tmp_path / "out.zarr")
    assert np.array_equal(voxels(tmp_path / "out.zarr"), MAPPED)


@pytest.mark.parametrize("format", ["nifti", "zarr", "dicom"])
def test_permissions_and_litter_on_the_source_keep_the_work(tmp_path, scan, format):
    if format != "nifti":
        folder = tmp_path / "a.zarr" if format == "zarr" else tmp_path / "a"
        scan = (
            save_zarr(folder, VALUES, (2, 260, 260)) if format == "zarr" else dicom.save(folder, dicom.slices(VALUES))
        )
    interrupted(scan, tmp_path / "out.zarr")
    for file in [scan, *scan.rglob("*")]:
        file.chmod(0o750)
    if scan.is_dir():
        (scan / ".DS_Store").write_bytes(b"Finder")
    assert whe.process(scan, tmp_path / "out.zarr").resumed_slabs == 3


@pytest.mark.parametrize(("name", "format"), [("out.zarr", None), ("out", "dicom"), ("out", "png-slices")])
def test_litter_does_not_block_overwrite(tmp_path, name, format):
    scan = dicom.save(tmp_path / "a", dicom.slices(ct()))
    whe.process(scan, tmp_path / name, format=format)
    for litter in ("._zarr.json", "desktop.ini", ".DS_Store", "Thumbs.db", "0_$folder$"):
        (tmp_path / name / litter).write_bytes(b"")
    assert whe.process(scan, tmp_path / name, format=format, overwrite=True).status == "done"


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
@pytest.mark.posix("flock")
def test_without_flock_the_first_run_works_and_a_second_is_refused(tmp_path, scan, monkeypatch, code):
    def no_locks(*_):
        raise OSError(code, os.strerror(code))

    def second_run(*_):
        with pytest.raises(whe.WheError, match="Another run"):
            whe.process(scan, tmp_path / "out.zarr")

    monkeypatch.setattr("fcntl.flock", no_locks)
    whe.process(scan, tmp_path / "out.zarr", workers=1, progress=second_run)
    assert names(tmp_path) == ["out.zarr", scan.name]


@pytest.mark.parametrize(("size", "resumed"), [(0, 0), (200_000, 1), (10**7, 3)])
def test_a_file_that_is_written_in_place_keeps_its_whole_slabs(tmp_path, scan, size, resumed):
    os.truncate(next(interrupted(scan, tmp_path / "out.nii").glob("*/result")), size)
    assert whe.process(scan, tmp_path / "out.nii").resumed_slabs == resumed
    whe.process(scan, tmp_path / "out.nii.gz")
    assert (tmp_path / "out.nii").read_bytes() == gzip.decompress((tmp_path / "out.nii.gz").read_bytes())
