"""Generated headers, against SimpleITK; and the limits of the two parsers."""

import bz2
import gzip

import numpy as np
import pytest
import SimpleITK as sitk

import whe_dask as whe
from tests.formats.test_itk_formats import assert_same_grid, nrrd_header
from tests.support import fuzzing, itk_headers
from tests.support.scans import ct, voxels


@pytest.mark.parametrize("seeds", [range(50), pytest.param(range(50, 200), marks=pytest.mark.heavy)], ids=str)
@pytest.mark.parametrize("write", [itk_headers.nrrd, itk_headers.metaimage])
def test_we_read_what_itk_reads_and_it_pairs_our_result_with_the_source(tmp_path, write, seeds):
    compared = 0
    for seed in seeds:
        (folder := tmp_path / str(seed)).mkdir()
        source = write(np.random.default_rng(seed), folder)
        whe.convert(source, folder / f"b{source.suffix}")
        try:
            theirs = sitk.ReadImage(source)
        except RuntimeError:  # It has no bzip2, for one.
            continue
        ours, compared = sitk.ReadImage(folder / f"b{source.suffix}"), compared + 1
        assert np.array_equal(sitk.GetArrayFromImage(ours), sitk.GetArrayFromImage(theirs)), seed
        assert_same_grid(ours, theirs)
        if theirs.GetDimension() == 3 and not whe.open_volume(source).layout.units:  # ITK ignores units.
            corner = whe.open_volume(source, axis=2).affine @ [2, 3, 1, 1] * [-1, -1, 1, 1]
            assert corner[:3] == pytest.approx(theirs.TransformIndexToPhysicalPoint((1, 3, 2)), abs=1e-4), seed
    assert compared > 0.7 * len(seeds)


@pytest.mark.parametrize(("unit", "size"), [("µm".encode(), 0.02), ("µm".encode("latin-1"), 0.02), (b"?m", 20)])
def test_a_micro_sign_is_never_dropped(tmp_path, unit, size):
    head = nrrd_header("spacings: 20 20 20", "units: X X X", "endian: little", "encoding: raw", "")
    (tmp_path / "a.nrrd").write_bytes(head.replace(b"X", b'"%s"' % unit) + ct().tobytes())
    volume = whe.open_volume(tmp_path / "a.nrrd")
    assert volume.spacing == pytest.approx([size] * 3) and volume.spacing_is_guess == (size == 20)


def test_data_beyond_the_header_is_never_cut_in_silence(tmp_path):
    content = np.concatenate([ct(), ct()]).tobytes()
    (tmp_path / "a.nrrd").write_bytes(nrrd_header("endian: little", "encoding: raw", "") + content)
    assert "5,760 bytes more" in whe.open_volume(tmp_path / "a.nrrd").notes[0]
    (tmp_path / "a.nrrd").write_bytes(nrrd_header("endian: little", "encoding: gzip", "") + gzip.compress(content))
    for read in (voxels, lambda source: whe.convert(source, tmp_path / "b.nii")):
        with pytest.raises(whe.WheError, match="more data than its header"):
            read(tmp_path / "a.nrrd")


@pytest.mark.parametrize("skip", ["0", "-1"])
def test_a_huge_tail_is_not_unpacked(tmp_path, skip):
    """Unpacking all of its terabyte would take an hour."""
    tail = bz2.compress(bytes(50_000_000), 9) * 20_000
    head = nrrd_header("endian: little", "encoding: bzip2", f"byte skip: {skip}", "")
    (tmp_path / "a.nrrd").write_bytes(head + bz2.compress(ct().tobytes()) + tail)
    with pytest.raises(whe.WheError, match=r"more data than its header|64 MB before"):
        whe.convert(tmp_path / "a.nrrd", tmp_path / "b.nii")


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.nrrd", lambda: b"NRRD0004\n" + b"#\n" * 10_000_000, "past the limit"),
        ("a.mhd", lambda: b"ObjectType = Image\n# " + b"x" * 20_000_000, "past the limit"),
        ("a.mhd", lambda: b"NDims = 3\nElementDataFile = a%d" + b" " * 200_000 + b"b\n", "200,004 characters"),
    ],
)
def test_headers_past_the_limits_are_refused(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content())
    with pytest.raises(whe.WheError, match=words):
        whe.open_volume(tmp_path / name)


@pytest.mark.parametrize("format", fuzzing.WRITERS)
@pytest.mark.parametrize("count", [80, pytest.param(300, marks=pytest.mark.heavy)])
def test_a_spoilt_header_gives_only_our_own_errors(tmp_path, format, count):
    outcomes = [fuzzing.attempt(format, seed, tmp_path) for seed in range(count)]
    assert 0.1 * count < sum(outcomes) < 0.9 * count
