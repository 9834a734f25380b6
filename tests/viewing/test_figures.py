"""Figures and movies, against `whe map`, the affine and other readers."""

import io
import itertools
import re
import tracemalloc

import av
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import xarray as xr
from PIL import Image, ImageSequence

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import LPS, SPACING, STORAGE, ct, marked, nifti_values, rms, save_nifti, torso
from whe_dask.method.slab import Slab

PLANES = "axial,coronal,sagittal"
SCAN = torso((12, 60, 48))
ORIENTATIONS = [
    list(zip(order, signs, strict=True))
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]


@pytest.fixture
def source(tmp_path):
    return save_nifti(tmp_path / "Jane Doe.nii.gz", SCAN)


def pictures(figure):
    return [np.asarray(each.images[0].get_array()) for each in figure.axes if each.lines]


def captions(figure):
    return [each.get_text() for each in figure.texts if "mm" in each.get_text()]


def rendered(figure):
    return np.asarray(Image.open(io.BytesIO(figure.encoded("png"))).convert("RGB"))


def pixel_at(figure, picture, axes, x, y):
    """Of the `picture` of a figure, at a column and a row of a panel's cut."""
    across, up = axes.images[0].get_transform().transform(np.column_stack([np.ravel(x), np.ravel(y)])).T
    return picture[(len(picture) - up).astype(int), across.astype(int)]


@pytest.mark.parametrize(
    "settings",
    [{"preset": "ct2-colour"}, {"preset": "ct2", "mode": "volume"}, {"preset": "ct2", "mask": "body"}],
    ids=str,
)
@pytest.mark.parametrize("storage", ["RAS", "sagittal"])
def test_the_pixels_are_those_of_whe_map(tmp_path, storage, settings):
    nib.save(nib.Nifti1Image(SCAN.T, LPS).as_reoriented(STORAGE[storage]), source := tmp_path / "a.nii.gz")
    whe.process(source, tmp_path / "b.nii", **settings)
    upright = sitk.GetArrayFromImage(sitk.DICOMOrient(sitk.ReadImage(tmp_path / "b.nii"), "LPI"))
    upright = upright if upright.ndim == 4 else upright[..., None].repeat(3, 3)
    at = (LPS @ [30, 20, 11 - 4, 1])[:3]
    figure = whe.figure(source, tmp_path / "b.nii", show="result", at=at, plane=PLANES, **settings)
    for axis, index in enumerate((4, 20, 30)):
        assert all(np.array_equal(each, upright.take(index, axis)) for each in pictures(figure)[2 * axis :][:2])
    y, x = np.mgrid[8:50, 8:40]  # Clear of the letters and the scale bar.
    assert np.array_equal(pixel_at(figure, rendered(figure), figure.axes[1], x, y), upright[4, y, x].reshape(-1, 3))


def test_the_default_and_the_windows(source):
    figure = whe.figure(source)
    titles = [each.get_title().partition(" (")[0] for each in figure.axes]
    assert titles == ["Lung", "Soft tissue", "Bone", "ct2-colour", ""] and figure.axes[-1].texts[0].get_text() == "HU"
    assert captions(figure) == ["Axial 6, I 17.5 mm"]
    named, stated = pictures(whe.figure(source, show="Soft_Tissue, 40/400"))
    assert np.array_equal(named, stated) and np.array_equal(named, pictures(figure)[1])
    assert np.abs(named[..., 0] - np.interp(SCAN[5], (-160, 240), (0, 255))).max() <= 0.51


def test_a_config_is_a_panel(source, tmp_path):
    (config := tmp_path / "mine $x$.toml").write_text('preset = "ct2"\nstrength = 0.5')
    figure = whe.figure(source, show=[config, "ct2"], slice=0)
    assert [each.get_title() for each in figure.axes] == ["mine $x$", "ct2"]
    assert np.array_equal(pictures(figure)[0][..., 0], whe.tone_map(SCAN, spacing=SPACING, config=config)[-1])


@pytest.mark.parametrize("orientation", ORIENTATIONS, ids=lambda each: "".join(f"{a}{'+-'[s < 0]}" for a, s in each))
def test_the_sides_in_every_orientation(orientation):
    """The marker is on the patient's left, and reaches to the front and the top."""
    figure = whe.figure(
        marked("LPS").as_reoriented(orientation), at=(LPS @ [33, 10, 8, 1])[:3], plane=PLANES, show="0/9"
    )
    for axes, picture, expected in zip(figure.axes, pictures(figure), ("LA", "LS", "AS"), strict=True):
        y, x = np.nonzero(picture[..., 0])
        marker = (axes.images[0].get_transform() - axes.transAxes).transform([x.mean(), y.mean()]) - 0.5
        letters = {each.get_text(): np.subtract(each.get_position(), 0.5) for each in axes.texts[:4]}
        assert {letter for letter, place in letters.items() if place @ marker > 0} == set(expected)
    assert [each.get_text() for each in figure.axes[0].texts[:4]] == list("RLAP")


@pytest.mark.parametrize("field", [None, 12.0])
def test_the_scale_bar_and_the_proportions_follow_the_spacing(field):
    values = np.full((10, 50, 80), -1000, "i2")
    values[4:6, 20:30, 30:50] = 1000  # A cube of 6 mm.
    figure = whe.figure(values, spacing=(3, 0.6, 0.3), plane=PLANES, show="0/9", field=field)
    picture = rendered(figure)
    for axes in figure.axes:
        left, bottom, right, top = np.rint(axes.bbox.extents).astype(int)
        white = (picture[len(picture) - top : len(picture) - bottom, left:right] > 250).all(axis=2)
        bar = white[-round(0.06 * figure.dpi)].sum() / float(axes.texts[-1].get_text().removesuffix(" mm"))
        middle = np.array(white.shape) // 2
        assert white[middle[0]].sum() == pytest.approx(6 * bar, rel=0.02) == white[:, middle[1]].sum()
        assert field is None or (right - left) / bar == pytest.approx(field, rel=0.02)


def test_without_a_spacing_the_bar_counts_pixels():
    assert whe.figure(SCAN, show="lung").axes[0].texts[-1].get_text() == "10 pixels"


def test_the_place_is_the_middle_of_the_largest_region(source, tmp_path):
    labels = np.zeros(SCAN.shape, "u1")
    labels[1:3, 5:9, 5:9] = labels[8:11, 40:45, 30:35] = labels[0, 50:56, 2:8] = 1
    labels[7, 40:45, 30:35] = 2
    figure = whe.figure(source, labels=save_nifti(tmp_path / "l.nii.gz", labels), plane=PLANES, field=15, show="lung")
    assert [each.partition(",")[0] for each in captions(figure)] == ["Axial 2", "Coronal 42", "Sagittal 32"]
    lines = figure.axes[0].collections[0]
    corners = (lines.get_transform() - figure.axes[0].transData).transform(np.concatenate(lines.get_segments()))
    assert np.allclose([corners.min(axis=0), corners.max(axis=0)], np.array([[29.5, 39.5], [34.5, 44.5]]) * 0.75)
    assert len(np.unique(figure.axes[1].collections[0].get_colors(), axis=0)) == 2


def test_the_place_lies_in_a_ring(source):
    labels = np.zeros(SCAN.shape, bool)
    labels[3, 10:41, 10:41] = True
    labels[3, 12:39, 12:39] = False
    found = [
        int(each.split()[1][:-1]) for each in captions(whe.figure(source, labels=labels, plane=PLANES, show="lung"))
    ]
    assert labels[11 - found[0], found[1], found[2]]


def test_only_the_slices_that_are_shown_are_mapped(tmp_path, monkeypatch):
    source, counts, mapped = save_nifti(tmp_path / "a.nii", torso((200, 40, 40))), [], Slab.mapped
    monkeypatch.setattr(Slab, "mapped", lambda self, *more: counts.append(1) or mapped(self, *more))
    whe.figure(source, show="ct2")
    assert len(counts) == 1
    whe.figure(source, show="ct2", plane=PLANES, field=20)
    assert len(counts) <= 1 + 9


def test_every_kind_of_image_gives_the_same_figure(source):
    coordinates = {name: step * np.arange(n) for name, step, n in zip("zyx", SPACING, SCAN.shape, strict=True)}
    images = (
        whe.open_volume(source),
        nib.load(source),
        sitk.ReadImage(source),
        xr.DataArray(SCAN, coordinates, tuple("zyx")),
    )
    expected = pictures(whe.figure(source, show="ct2", plane=PLANES))
    for image in images:
        figure = whe.figure(image, whe.tone_map_image(image, preset="ct2"), show="ct2,result", plane=PLANES)
        assert all(map(np.array_equal, pictures(figure), [each for each in expected for _ in "ab"]))
        assert figure.axes[1].get_title() == "ct2"
    figure = whe.figure(SCAN.T, labels=SCAN.T > 400, axis=2, spacing=SPACING[::-1], show="ct2", slice=5)
    assert np.array_equal(
        pictures(figure)[0][..., 0], whe.tone_map(SCAN.T, axis=2, spacing=SPACING[::-1], preset="ct2")[..., 5]
    )


def test_a_volume_shows_itself(source):
    scan = whe.open_volume(source)
    grey, tinted = (
        np.asarray(Image.open(io.BytesIO(each._repr_png_()[0])), int)
        for each in (scan, whe.tone_map_image(scan, preset="ct2-colour"))
    )
    assert grey.std() > 30 and np.ptp(grey[..., :3], axis=2).max() == 0 and np.ptp(tinted[..., :3], axis=2).max() > 50


def test_text_is_vector_and_names_no_patient(tmp_path, cli):
    source = dicom.save(tmp_path / "Jane Doe", dicom.slices(SCAN, PatientName="Doe^Jane"))
    for suffix in ("svg", "pdf", "png"):
        cli("figure", source, "-o", tmp_path / f"a.{suffix}")
        assert b"Jane" not in (tmp_path / f"a.{suffix}").read_bytes()
    assert {"ct2-colour", "R", "HU"} <= set(re.findall(r"<text[^>]*>([^<]*)<", (tmp_path / "a.svg").read_text("utf-8")))
    assert b"/FontFile2" in (tmp_path / "a.pdf").read_bytes()


def test_a_contact_sheet(source):
    figure = whe.figure(source, slice="10:50:8", plane="coronal", show="0/2000")
    assert [each.partition(",")[0] for each in captions(figure)] == [f"Coronal {n}" for n in range(10, 50, 8)]
    expected = np.interp(SCAN[::-1, 10:50:8], (-1000, 1000), (0, 255)).transpose(1, 0, 2)
    assert np.abs(np.array(pictures(figure))[..., 0] - expected).max() <= 0.51


def frames_of(path):
    if path.suffix != ".mp4":
        return [np.asarray(each.convert("RGB")) for each in ImageSequence.Iterator(Image.open(path))]
    with av.open(path) as movie:
        return [each.to_ndarray(format="rgb24") for each in movie.decode(video=0)]


@pytest.mark.parametrize(("suffix", "plane"), [("gif", "axial"), ("webp", "coronal"), ("mp4", "sagittal")])
def test_a_movie_has_each_slice(source, tmp_path, suffix, plane):
    last = whe.figure(source, output=tmp_path / f"a.{suffix}", slice=range(2, 12, 3), plane=plane, show="ct2-colour")
    frames, (rows, columns, _) = frames_of(tmp_path / f"a.{suffix}"), pictures(last)[0].shape
    y, x = np.mgrid[rows // 4 : rows * 3 // 4, columns // 8 : columns * 7 // 8]
    stills = pictures(whe.figure(source, slice=range(2, 12, 3), plane=plane, show="ct2-colour"))
    assert len(frames) == 4
    for frame, still in zip(frames, stills, strict=True):
        assert rms(pixel_at(last, frame, last.axes[0], x, y), still[y, x].reshape(-1, 3)) < 5


@pytest.mark.heavy
@pytest.mark.parametrize("suffix", ["gif", "webp", "mp4"])
def test_a_movie_keeps_no_frames(tmp_path, suffix, monkeypatch):
    """Pillow's and NumPy's copies of the frames are counted."""
    source, held = save_nifti(tmp_path / "a.nii", ct((40, 16, 16))), []
    tracemalloc.start()

    def progress(stage, *_):
        blocks = Image.core.get_stats()
        held.append((tracemalloc.get_traced_memory()[0], blocks["allocated_blocks"] - blocks["freed_blocks"]))

    whe.figure(source, output=tmp_path / f"a.{suffix}", show="lung", progress=progress)
    tracemalloc.stop()
    assert held[-1][0] - held[-30][0] < 5e6 and held[-1][1] - held[-30][1] < 5


def test_the_mp4_plays_in_a_browser(source, tmp_path, browse):
    last = whe.figure(source, output=tmp_path / "a.mp4", show="ct2-colour", fps=20)
    (tmp_path / "a.html").write_text('<link rel="icon" href="data:,"><video src="a.mp4" muted autoplay></video>')
    with browse(tmp_path / "a.html") as page:
        page.wait_for_function("() => document.querySelector('video').ended")
        assert page.evaluate("document.querySelector('video').duration") == pytest.approx(0.6)
        shown = np.asarray(Image.open(io.BytesIO(page.locator("video").screenshot())).convert("RGB"))
    y, x = np.mgrid[8:50, 8:40]
    assert rms(pixel_at(last, shown, last.axes[0], x, y), pictures(last)[0][y, x].reshape(-1, 3)) < 8


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--slice 12", "go from 0 to 11"),
        ("--slice 5:13", "all are 0:12"),
        ("--slice 8:2:-1", "A range rises"),
        ("--slice 1.5", "a whole number"),
        ("--at 0,0,50", "X from -25.2 to 10.0, Y from -24.2 to 20.0, Z from -30.0 to -2.5"),
        ("--at 20,22,-10", "negate X and Y"),
        ("--at 1,2", "X,Y,Z"),
        ("--plane oblique", "axial, coronal, sagittal"),
        ("--plane axial,coronal --slice 0:4", "one plane"),
        ("--show lungs", "windows lung, soft-tissue, bone, brain"),
        ("--show 40/0", "LEVEL/WIDTH"),
        ("--show result", "needs a result"),
        ("--show none.toml", "cannot be read"),
        ("--field 0", "positive"),
        ("--labels none.nii", "does not exist"),
        ("-o b.jpg", ".png or .pdf"),
        ("-o b.gif --slice 3", "needs a range"),
        ("-o taken.png", "--overwrite"),
    ],
)
def test_bad_input_gets_what_is_valid(source, tmp_path, cli, monkeypatch, flags, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken.png").write_bytes(b"mine")
    assert said in cli("figure", source, "-o", "b.png", *flags.split(), code=2).err
    assert len(list(tmp_path.iterdir())) == 2 and (tmp_path / "taken.png").read_bytes() == b"mine"


def test_a_movie_that_is_interrupted_leaves_no_file(source, tmp_path):
    def progress(stage, done, total):
        if (stage, done) == ("Drawing", 3):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        whe.figure(source, output=tmp_path / "a.gif", show="lung", progress=progress)
    assert list(tmp_path.iterdir()) == [source] and nifti_values(source).any()
