import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from skimage.color import rgb2hsv

import whe_dask as whe
from tests.support.scans import ct, save_nifti, voxels

PHOTO = np.random.default_rng(0).integers(60, 256, (30, 40, 3), np.uint8)


@pytest.mark.parametrize("name", ["b.png", "b.tif"])
def test_colour_is_mapped_on_v(tmp_path, name):
    Image.fromarray(np.dstack([PHOTO, np.full((30, 40), 255, np.uint8)])).save(tmp_path / "a.png")
    whe.process(tmp_path / "a.png", tmp_path / name)
    result = np.asarray(Image.open(tmp_path / name))
    assert np.array_equal(result.max(axis=2), whe.tone_map(PHOTO.max(axis=2)))
    bright = result.max(axis=2) > 100
    assert np.abs(rgb2hsv(result) - rgb2hsv(PHOTO))[bright, 1].max() < 0.01
    whe.process(tmp_path / "a.png", tmp_path / "b.nii")
    assert np.array_equal(voxels(tmp_path / "b.nii")[0], result)
    with pytest.raises(whe.WheError, match="colours"):
        whe.process(tmp_path / "a.png", tmp_path / "c.nii", dtype="uint16")


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_jpeg_is_turned_as_viewers_turn_it(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(PHOTO).save(tmp_path / "a.JPG", exif=exif)
    assert np.array_equal(voxels(tmp_path / "a.JPG")[0], ImageOps.exif_transpose(Image.open(tmp_path / "a.JPG")))


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_a_cut_photo_is_refused(tmp_path, name):
    Image.fromarray(PHOTO).save(tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-300])
    with pytest.raises(whe.WheError, match="damaged"):
        voxels(tmp_path / name)


def test_palettes_and_separate_planes(tmp_path):
    indexed = Image.fromarray(PHOTO).quantize(16)
    indexed.save(tmp_path / "a.png")
    indexed.save(tmp_path / "a.tif")
    tifffile.imwrite(tmp_path / "b.tif", np.moveaxis(PHOTO, 2, 0), photometric="rgb", planarconfig="separate")
    assert np.array_equal(voxels(tmp_path / "a.png")[0], indexed.convert("RGB"))
    assert np.array_equal(voxels(tmp_path / "a.tif")[0] >> 8, indexed.convert("RGB"))
    assert np.array_equal(voxels(tmp_path / "b.tif")[0], PHOTO)


def test_tiff_spacing(tmp_path):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 40}
    tifffile.imwrite(tmp_path / "a.tif", ct(), imagej=True, resolution=(1 / 10, 1 / 20), metadata=metadata)
    sizes = {"axes": "ZYX", "PhysicalSizeX": 10, "PhysicalSizeY": 20, "PhysicalSizeZ": 40}
    tifffile.imwrite(tmp_path / "a.ome.tif", ct(), metadata=sizes)
    for name in ("a.tif", "a.ome.tif"):
        assert whe.open_volume(tmp_path / name).spacing == pytest.approx((0.04, 0.02, 0.01))


@pytest.mark.parametrize("shape", [(3, 8, 9), (5, 8, 3), (4, 1, 4), (1, 7, 1)])
def test_short_axes_of_a_tiff_never_become_colour(tmp_path, shape):
    whe.convert(save_nifti(tmp_path / "a.nii", ct(shape)), tmp_path / "b.tif", axis=2)
    assert np.array_equal(voxels(tmp_path / "b.tif"), ct(shape))


def test_png_takes_one_slice_that_it_can_hold(tmp_path):
    whe.process(save_nifti(tmp_path / "a.nii", ct()[:1]), tmp_path / "a.png", dtype="uint16")
    assert np.array_equal(
        np.asarray(Image.open(tmp_path / "a.png")), whe.tone_map(ct()[0], spacing=0.75, dtype="uint16")
    )
    with pytest.raises(whe.WheError, match="not int16"):
        whe.convert(tmp_path / "a.nii", tmp_path / "b.png")
    with pytest.raises(whe.WheError, match="one slice"):
        whe.process(save_nifti(tmp_path / "b.nii", ct()), tmp_path / "b.png")


def test_a_folder_of_unrelated_pictures_is_no_stack(tmp_path):
    for name in ("head.png", "chest.png"):
        imagecodecs.imwrite(tmp_path / name, PHOTO)
    with pytest.raises(whe.WheError, match="order is unclear"):
        whe.open_volume(tmp_path)


def stack(folder, names, **options):
    """Each picture is filled with its place in `names`."""
    for number, name in enumerate(names):
        tifffile.imwrite(folder / name, np.full((8, 9), number, np.uint16), **options)
    return folder


def order(folder, **options):
    return voxels(folder, **options)[:, 0, 0].tolist()


@pytest.mark.parametrize(
    "names",
    [
        [f"z{z / 4}mm.tif" for z in range(8)],
        [f"z{z / 4}.tif" for z in range(1, 4)],
        [f"z{z / 2}.tif" for z in range(-3, 3)],
        [f"scan1.{z}.tif" for z in range(8, 13)],
        [f"a-{z}.{'TIFF' if z % 2 else 'tif'}" for z in range(0, 30, 5)],
        [f"{z:03d}_at{900 - 7 * z}.tif" for z in range(5)],
    ],
    ids=lambda names: names[0],
)
def test_pictures_are_in_the_order_of_their_number(tmp_path, names):
    assert order(stack(tmp_path, names)) == list(range(len(names)))


@pytest.mark.parametrize(
    "pattern", ["{z}_{e}kV.tif", "e{e}_{z}.tif", "scan{e}.{z:03d}.tif", "{c}_{z}.tif", "{n:02d}_{e}.tif"]
)
def test_a_second_number_makes_series(tmp_path, pattern):
    stack(tmp_path, [pattern.format(z=z, e=(80, 140)[e], c="ab"[e], n=2 * z + e) for e in range(2) for z in range(4)])
    with pytest.raises(whe.WheError, match=r"holds 2 series.*--series"):
        whe.open_volume(tmp_path)
    assert order(tmp_path, series=2) == [4, 5, 6, 7]


def test_strays_are_left_out_and_named(tmp_path):
    stack(tmp_path, [f"rec{z:04d}.tif" for z in range(3)])
    Image.fromarray(PHOTO).save(tmp_path / "rec_spr.bmp")
    (tmp_path / "rec.log").write_text("Pixel size")
    (tmp_path / "VOI").mkdir()
    assert order(tmp_path) == [0, 1, 2]
    assert all(name in whe.open_volume(tmp_path).notes[0] for name in ("rec_spr.bmp", "rec.log", "VOI"))


def test_gaps_in_the_numbers_are_missing_slices(tmp_path):
    assert order(stack(tmp_path, [f"{z}.tif" for z in (0, 1, 2, 4, 5)])) == [0, 1, 2, 2.5, 3, 4]
    with pytest.raises(whe.WheError, match="jump from 2 to 4"):
        whe.open_volume(tmp_path, uneven="fail")


def test_a_folder_has_the_white_and_the_spacing_of_its_files(tmp_path):
    options = {"photometric": "miniswhite", "resolution": (1 / 17.5,) * 2, "metadata": None}
    volume = whe.open_volume(
        stack(tmp_path, ["1.tif", "2.tif"], description="ImageJ=1.5\nunit=um\nspacing=20", **options)
    )
    assert volume.inverted
    assert volume.spacing == pytest.approx((0.02, 0.0175, 0.0175))


def imagej(tmp_path, values, lines):
    description = "\n".join(["ImageJ=1.53t", "images=6", "slices=6", *lines]).encode()
    tifffile.imwrite(tmp_path / "a.tif", values, description=description, metadata=None, resolution=(2, 2))
    return whe.open_volume(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("lines", "spacing"),
    [
        (["unit=mm"], (1, 0.5, 0.5)),
        (["unit=micron", "yunit=cm", "zunit=mm", "spacing=0.5"], (0.5, 5, 0.0005)),
        *(
            ([f"unit={unit}", "spacing=2"], (2e-3, 5e-4, 5e-4))
            for unit in ("\\u00B5m", "µm", "μm", "microns", "Micrometre")
        ),
        (["unit=inches", "spacing=1"], (25.4, 12.7, 12.7)),
        (["unit=\\u00C5", "spacing=1"], (1e-7, 5e-8, 5e-8)),
        (["unit=pixel"], (1, 1, 1)),
    ],
    ids=str,
)
def test_imagejs_units(tmp_path, lines, spacing):
    volume = imagej(tmp_path, ct(), lines)
    assert volume.spacing == pytest.approx(spacing)
    assert bool(volume.notes) == (lines == ["unit=pixel"])


def test_imagejs_signed_values(tmp_path):
    volume = imagej(tmp_path, (ct().astype(int) + 32768).astype(np.uint16), ["cf=0", "c0=-32768.0", "c1=1.0"])
    assert np.array_equal(volume.data.compute(), ct())


def test_ome_tiff_without_a_z_size_with_two_images_and_with_pages_out_of_order(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(ct(), metadata={"axes": "ZYX", "PhysicalSizeX": 50, "PhysicalSizeY": 50})
        file.write(ct() + 1, metadata={"axes": "ZYX", "PhysicalSizeX": 2, "PhysicalSizeXUnit": "dm"})
    first, second = (whe.open_volume(tmp_path / "a.ome.tif", series=key) for key in (1, 2))
    assert (first.spacing, second.spacing[2]) == (pytest.approx((0.05, 0.05, 0.05)), 200)
    assert "guess" in first.notes[0]
    assert np.array_equal(second.data.compute(), ct() + 1)
    pages = "".join(f'<TiffData IFD="{z}" FirstZ="{5 - z}" PlaneCount="1"/>' for z in range(6))
    text = tifffile.tiffcomment(tmp_path / "a.ome.tif")
    tifffile.tiffcomment(tmp_path / "a.ome.tif", text.replace('<TiffData IFD="0" PlaneCount="6"/>', pages))
    assert np.array_equal(voxels(tmp_path / "a.ome.tif", series=1), ct()[::-1])
