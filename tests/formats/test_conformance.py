"""What every reader must do."""

import gzip
import multiprocessing
import os
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import imagecodecs
import ngff_zarr
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import LPS, SPACING, contents, ct, names, nifti_values, save_nifti, save_zarr, voxels

VALUES = ct()
POSITIVE = (VALUES + 1024).astype(np.uint16)
BYTES = (POSITIVE // 8).astype(np.uint8)


def swapped(folder):
    nib.save(nib.Nifti1Image(VALUES.T, LPS, nib.Nifti1Header(endianness=">"), dtype=">i2"), folder / "a.nii")
    return folder / "a.nii"


def ome(folder, version):
    image = ngff_zarr.to_ngff_image(
        VALUES, "zyx", dict(zip("zyx", SPACING, strict=True)), {"z": -30, "y": -20, "x": -10}
    )
    ngff_zarr.to_ngff_zarr(str(folder / "a.zarr"), ngff_zarr.to_multiscales(image, [], chunks=8), version=version)
    return folder / "a.zarr"


def tiff(folder, **options):
    tifffile.imwrite(folder / "a.tif", POSITIVE, **options)
    return folder / "a.tif"


def pictures(folder, suffix, planes=POSITIVE):
    for number, plane in enumerate(planes, 8):
        write = tifffile.imwrite if suffix == "tif" else imagecodecs.imwrite
        write(folder / f"slice {number}.{suffix}", plane)
    return folder


def ours(folder, name, **options):
    whe.convert(dicom.save(folder / "source", dicom.slices(VALUES)), folder / name, **options)
    return folder / name


def itk(folder, name, compress):
    image = sitk.GetImageFromArray(VALUES)
    image.SetSpacing(SPACING[::-1])
    image.SetOrigin((-10, -20, -30))
    sitk.WriteImage(image, folder / name, compress)
    return folder / name


def zipped_store(folder):
    store = save_zarr(folder.parent / "a.zarr", VALUES, (2, 24, 20))
    return Path(shutil.make_archive(folder / "a.zarr", "zip", store.parent, store.name))


# Each with its maker, its values, and whether it has the geometry of LPS.
SOURCES = {
    "nii": (lambda f: save_nifti(f / "a.nii", VALUES), VALUES, True),
    "nii.gz": (lambda f: save_nifti(f / "a.nii.gz", VALUES), VALUES, True),
    "upper-case": (lambda f: save_nifti(f / "a.nii.gz", VALUES).rename(f / "A.NII.GZ"), VALUES, True),
    "misnamed-gzip": (lambda f: save_nifti(f / "a.nii.gz", VALUES).rename(f / "a.nii"), VALUES, True),
    "nifti-2": (lambda f: save_nifti(f / "a.nii", VALUES, kind=nib.Nifti2Image), VALUES, True),
    "pair": (lambda f: save_nifti(f / "a.img", VALUES, kind=nib.Nifti1Pair), VALUES, True),
    "swapped-nifti": (swapped, VALUES, True),
    "dicom": (lambda f: dicom.save(f, dicom.slices(VALUES)), VALUES, True),
    **{s: (lambda f, s=s: dicom.save(f, dicom.slices(VALUES), s), VALUES, True) for s in dicom.SYNTAXES},
    **{
        f"enhanced-{s}": (lambda f, s=s: dicom.save(f, [dicom.enhanced(VALUES)], s) / "0.dcm", VALUES, True)
        for s in (None, "deflated", "jpeg-ls")
    },
    "zip": (lambda f: dicom.zipped(dicom.save(f / "a", dicom.slices(VALUES))), VALUES, True),
    "zarr-2": (lambda f: save_zarr(f / "a.zarr", VALUES.astype(">i2"), (4, 5, 7), zarr_format=2), VALUES, False),
    "sharded": (lambda f: save_zarr(f / "a.zarr", VALUES, (1, 8, 5), shards=(4, 16, 10)), VALUES, False),
    "ome-0.4": (lambda f: ome(f, "0.4"), VALUES, True),
    "ome-0.5": (lambda f: ome(f, "0.5"), VALUES, True),
    "zarr-zip": (zipped_store, VALUES, False),
    **{
        f"{suffix}{'-packed' * packed}": (lambda f, s=suffix, p=packed: itk(f, f"a.{s}", p), VALUES, True)
        for suffix in ("nrrd", "nhdr", "mha", "mhd")
        for packed in (False, True)
    },
    "bmp-folder": (lambda f: pictures(f, "bmp", BYTES), BYTES, False),
    "tiff": (tiff, POSITIVE, False),
    "tiff-deflate": (lambda f: tiff(f, compression="zlib", byteorder=">", tile=(16, 16)), POSITIVE, False),
    "tiff-one-directory": (lambda f: tiff(f, imagej=True, truncate=True), POSITIVE, False),
    "tiff-folder": (lambda f: pictures(f, "tif"), POSITIVE, False),
    "png-folder": (lambda f: pictures(f, "png"), POSITIVE, False),
    "png-grey-as-rgb": (
        lambda f: pictures(f, "png", [np.dstack([POSITIVE[0]] * 3)]) / "slice 8.png",
        POSITIVE[:1],
        False,
    ),
    **{
        f"our-{n}": (lambda f, n=n: ours(f, f"a.{n}"), VALUES, True)
        for n in ("zarr", "nii.gz", "tif", "nrrd", "mha", "mhd")
    },
    "our-dicom": (lambda f: ours(f, "a", format="dicom"), VALUES, True),
}
# A checksum covers every voxel of these, so no damage may go unnoticed.
CHECKSUMMED = (
    "nii.gz",
    "upper-case",
    "misnamed-gzip",
    "zip",
    "png-folder",
    "png-grey-as-rgb",
    "our-nii.gz",
    "zarr-zip",
)
# These end in their voxels, as they are.
PLAIN = ("nii", "nifti-2", "swapped-nifti", "dicom", "implicit", "big-endian", "nrrd", "mha", "our-dicom")
METADATA = ("zarr.json", ".zarray")


@pytest.fixture(params=SOURCES)
def source(request, tmp_path):
    make, values, placed = SOURCES[request.param]
    (plain := tmp_path / "plain").mkdir()  # On Windows, ITK could not write to the other name.
    name = make(plain).relative_to(plain)
    return request.param, plain.rename(tmp_path / "été [1] (x)") / name, values, placed


def test_values_boxes_and_geometry(source):
    _, path, values, placed = source
    volume = whe.open_volume(path)
    assert np.array_equal(volume.data.compute(), values)
    assert (volume.shape, volume.dtype.isnative) == (values.shape, True)
    box = (slice(len(values) // 2, len(values)), slice(3, 17), slice(1, 2))
    assert np.array_equal(pickle.loads(pickle.dumps(volume.reader)).read(0, box), values[box])
    if placed:
        assert np.allclose(volume.affine, LPS[:, [2, 1, 0, 3]])
        assert volume.spacing == pytest.approx(SPACING)


def test_maps_like_the_array_and_stays_unchanged(source, tmp_path):
    _, path, values, _ = source
    before = contents(path)
    whe.process(path, tmp_path / "out [é].nii.gz")
    expected = whe.tone_map(values, spacing=whe.open_volume(path).spacing)
    assert np.array_equal(nifti_values(tmp_path / "out [é].nii.gz"), expected)
    assert contents(path) == before


def read_at_random(reader, values, seed):
    """Whether many reads all give the right slice."""
    for z in np.random.default_rng(seed).integers(len(values), size=20).tolist():
        if not np.array_equal(reader.slab(0, range(z, z + 1))[0], values[z]):
            return False
    return True


def exit_with(reader, values, seed):
    os._exit(0 if read_at_random(reader, values, seed) else 1)


@pytest.fixture(scope="module")
def spawned():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        yield pool


def test_readers_are_safe_across_threads_fork_and_spawn(source, spawned):
    _, path, values, _ = source
    reader = whe.open_volume(path).reader
    assert np.array_equal(reader.slab(0, range(len(values))), values)  # Whatever it keeps open is open now.
    seeds = range(2) if hasattr(os, "fork") else ()
    children = [multiprocessing.get_context("fork").Process(target=exit_with, args=(reader, values, n)) for n in seeds]
    for child in children:
        child.start()
    with ThreadPoolExecutor(2) as threads:
        assert all(threads.map(partial(read_at_random, reader, values), range(2)))
    for child in children:
        child.join(60)
    assert all(child.exitcode == 0 for child in children)
    assert np.array_equal(spawned.apply(reader.slab, (0, range(len(values)))), values)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.zip", "a.mha"])
@pytest.mark.posix("fork")
def test_forked_readers_share_no_position_in_a_file(tmp_path, name):
    values = ct((40, 128, 128))
    if name == "a.zip":
        dicom.zipped(dicom.save(tmp_path / "a", dicom.slices(values)))
    else:
        whe.convert(save_nifti(tmp_path / "b.nii", values), tmp_path / name)
    reader = whe.open_volume(tmp_path / name).reader
    reader.slab(0, range(1))
    with multiprocessing.get_context("fork").Pool(6) as pool:
        slices = [range(z, z + 1) for z in range(40)] * 15
        assert np.array_equal(
            np.concatenate(pool.map(partial(reader.slab, 0), slices, 20)), np.tile(values, (15, 1, 1))
        )


def outcome(path, target):
    """The converted voxels, or None after a clean refusal."""
    try:
        whe.convert(path, target, workers=1)
    except whe.WheError as error:
        assert str(error).endswith(".")
        assert names(target.parent) == []
        return None
    values = nifti_values(target) if target.stat().st_size < 10**6 else np.empty(0)
    target.unlink()
    return np.array(values)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("damage", ["truncate", "corrupt"])
@pytest.mark.parametrize("trials", [4, pytest.param(14, marks=pytest.mark.heavy)])
def test_damage_gives_an_error_or_the_right_result(source, tmp_path, damage, trials):
    name, path, values, _ = source
    target = tmp_path / "results" / "out.nii"
    target.parent.mkdir()
    files = sorted(path.rglob("*")) if path.is_dir() else sorted(path.parent.glob(f"{path.stem}.*"))
    files, rng, refused = [file for file in files if file.is_file()], np.random.default_rng(7), 0
    for _ in range(trials):
        file = files[rng.integers(len(files))]
        whole = file.read_bytes()
        at = int(rng.integers(len(whole) if rng.random() < 0.5 else min(len(whole), 700)))
        flipped = whole[:at] + bytes([whole[at] ^ int(rng.integers(1, 256))]) + whole[at + 1 :]
        file.write_bytes(whole[:at] if damage == "truncate" else flipped)
        result = outcome(path, target)
        refused += result is None
        if result is not None and (damage == "truncate" or name in CHECKSUMMED):
            assert np.array_equal(result, values), (file.name, at)
        elif result is not None and name in PLAIN and at >= len(whole) - values.nbytes // len(files):
            assert np.count_nonzero(result != values) == 1, (file.name, at)  # Another valid scan.
        file.write_bytes(whole)
    # Whatever luck the seeded bytes had, no format survives the loss of its header.
    file = (
        path
        if path.is_file() and name != "pair"
        else max(files, key=lambda each: (each.name in METADATA, -each.stat().st_size))
    )
    for each in {file, *(each for each in files if each.name in METADATA)}:
        each.write_bytes(bytes([7]) * 200 + each.read_bytes()[200:])
    assert (refused or damage == "corrupt") and outcome(path, target) is None


def test_a_wrong_gzip_checksum_is_seen(tmp_path):
    packed = bytearray(gzip.compress(save_nifti(tmp_path / "a.nii", ct((40, 128, 128))).read_bytes()))
    packed[-6] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(packed)
    for action in (voxels, lambda path: whe.process(path, tmp_path / "out.zarr")):
        with pytest.raises(whe.WheError, match=r"a\.nii\.gz is damaged"):
            action(tmp_path / "a.nii.gz")
