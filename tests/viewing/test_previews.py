import base64
import errno
import io
import re

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

import whe_dask as whe
from tests.support import dicom, scans
from tests.support.scans import STORAGE, ct, padded, phantom, save_nifti, torso
from whe_dask.config import load_settings, preset_of, presets
from whe_dask.formats.dicom.reader import SeriesReader
from whe_dask.formats.reader import sample
from whe_dask.method.masks import Mask
from whe_dask.method.resolving import Inspection, resolve
from whe_dask.storage import places
from whe_dask.viewing.figures.drawing import ScanFigure
from whe_dask.viewing.preview import preview

MARKUP = '<img src=x onerror="alert(1)"> & {{data}} $\\x$.nii'


def previewed(source, suffix, **options):
    whe.process(source, source.with_name("result.zarr"), overwrite=True, levels=64)
    preview(source, source.with_name("result.zarr"), source.with_name(f"preview{suffix}"), **options)
    return source.with_name(f"preview{suffix}")


def marked(tmp_path, storage):
    nib.save(scans.marked(storage), tmp_path / "a.nii.gz")
    return tmp_path / "a.nii.gz"


def read_out(page, right=0.0, down=0.0, number=r"(\S+) HU"):
    box = page.locator("canvas").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2 + right, box["y"] + box["height"] / 2 + down)
    value, *voxel = re.fullmatch(number + r" at voxel \[(\d+), (\d+), (\d+)]", page.inner_text("#readout")).groups()
    return float(value), tuple(map(int, voxel))


def pixels(page):
    return page.evaluate("document.getElementById('view').toDataURL()")


@pytest.fixture
def sheets(monkeypatch):
    """The figures that are written."""
    drawn, encoded = [], ScanFigure.encoded
    monkeypatch.setattr(ScanFigure, "encoded", lambda self, format: drawn.append(self) or encoded(self, format))
    return drawn


@pytest.mark.parametrize("preset", [*presets(), None])
def test_the_sheet_names_the_preset(preset):
    settings = resolve(load_settings(preset), Inspection.of_array(torso()), Mask()).settings.as_dict()
    assert preset_of(settings) == (preset or "Tone-mapped")
    assert preset_of(settings | {"strength": 0.3}) == f"{preset or 'Tone-mapped'}, other strength"


def test_the_sheet_has_the_middle_cuts_of_the_result(tmp_path, cli, sheets):
    cli("map", save_nifti(tmp_path / "a.nii", torso()), tmp_path / "b.nii", "--preset", "ct2", "--preview")
    result, panels = scans.nifti_values(tmp_path / "b.nii")[::-1], sheets[0].axes
    assert [each.get_title().partition(" (")[0] for each in panels[:4]] == ["ct2", "Lung", "Soft tissue", "Bone"]
    for axis, panel in enumerate(panels[::4]):
        assert np.array_equal(panel.images[0].get_array()[..., 0], result.take(result.shape[axis] // 2, axis))


@pytest.mark.parametrize("storage", STORAGE)
def test_the_page_shows_the_marker_on_the_labelled_side(tmp_path, browse, storage):
    with browse(previewed(marked(tmp_path, storage), ".html")) as page:
        for plane in ("Axial", "Coronal"):
            page.select_option("#plane", plane)
            assert (page.inner_text("#left"), page.inner_text("#right")) == ("R", "L")
            assert [read_out(page, *at)[0] for at in ((190, -150), (-190, -150), (190, 200))] == [1000, -1000, -1000]


@pytest.mark.parametrize("values", [ct((20, 48, 40)), ct((20, 48, 40)) + np.float32(0.25)], ids=["int", "float"])
def test_driving_the_page(tmp_path, browse, values):
    with browse(previewed(save_nifti(tmp_path / MARKUP, values), ".html")) as page:
        assert page.inner_text("h1") == page.title() == MARKUP
        seen = [pixels(page)]
        start = read_out(page)[1][0]
        page.mouse.wheel(0, 100)
        page.wait_for_function(f"() => document.getElementById('number').value.startsWith('{20 - start} / 19, ')")
        page.keyboard.press("ArrowDown")
        assert read_out(page)[1][0] == start - 2
        page.locator("#slice").fill("0")
        assert read_out(page)[1][0] == 19
        for change in (
            lambda: page.locator("#wipe").fill("100"),
            lambda: page.select_option("#window", "Lung"),
            lambda: page.locator("#wipe").fill("0"),
            lambda: page.select_option("#plane", "Coronal"),
            lambda: page.keyboard.press("p"),
        ):
            change()
            assert pixels(page) not in seen
            seen.append(pixels(page))
            for at in ((0, 0), (-91, 37), (66, -120)):
                value, voxel = read_out(page, *at)
                assert value == values[voxel]
        page.mouse.down()
        page.mouse.move(450, 300)
        assert page.input_value("#wipe") == "50"


def painted(page):
    """The result's cut, which is drawn last."""
    content = base64.b64decode(page.evaluate("picture.toDataURL()").partition(",")[2])
    return np.asarray(Image.open(io.BytesIO(content)), int)[..., :3]


def test_a_page_that_cannot_be_exact_says_so(tmp_path, browse):
    values = ct((100, 90, 80))
    path = previewed(save_nifti(tmp_path / "a.nii.gz", values), ".html", page_size="1MB")
    with browse(path) as page:
        assert "values are approximate. It holds 100 of 100 axial, 5 of 90 coronal" in page.inner_text("#notes")
        for plane, counted in (("Axial", "top"), ("Coronal", "front"), ("Sagittal", "right")):
            page.select_option("#plane", plane)
            page.wait_for_selector(f"#counted:text('from the {counted}')")
            value, voxel = read_out(page, 15, -40, r"≈ (\S+) HU \(approximate\)")
            assert abs(value - values[voxel]) < 25


def test_the_page_holds_all_slices_of_a_real_chest(tmp_path, browse, cli, data):
    cli(
        "map",
        data / "nifti/chest.nii.gz",
        tmp_path / "b.nii",
        "--preset",
        "ct2-colour",
        "--preview",
        tmp_path / "b.html",
    )
    result = whe.open_volume(tmp_path / "b.nii")
    expected = result.turned(*result.viewing_axes).data.compute() @ [0.299, 0.587, 0.114]
    assert (tmp_path / "b.html").stat().st_size <= 25e6
    with browse(tmp_path / "b.html") as page:
        page.locator("#slice").fill("0")
        for number in range(192):
            page.wait_for_function(f"() => document.getElementById('number').value.startsWith('{number} / 191, ')")
            errors = [
                scans.rms(each, expected[at])
                for each in [painted(page) @ [0.299, 0.587, 0.114]]
                for at in (number, number - 1)
            ]
            assert errors[0] < min(6, errors[1] / 1.5)
            page.keyboard.press("ArrowDown")


def test_only_the_slices_that_are_needed_are_decoded(tmp_path, monkeypatch):
    reader, read, boxes = whe.open_volume(dicom.save(tmp_path, dicom.slices(ct()))).reader, SeriesReader.read, []
    monkeypatch.setattr(SeriesReader, "read", lambda self, frame, box: boxes.append(box[0]) or read(self, frame, box))
    (block,) = sample(reader, [(np.array([1, 4]), np.array([7]), np.arange(20))])
    assert np.array_equal(block, ct()[[1, 4], 7:8])
    assert boxes == [slice(1, 2), slice(4, 5)]


def test_a_preview_replaces_neither_its_source_nor_anything_unasked(tmp_path, cli):
    source, result = tmp_path / "a.png", tmp_path / "b.png"
    Image.fromarray((ct()[0] + 1024).astype(np.uint16)).save(source)
    cli("map", source, result, "--preview", source, "--overwrite", code=2)
    cli("map", source, result, "--preview")
    assert "would overwrite" in cli("preview", source, result, "-o", source, "--overwrite", code=2).err
    assert "--overwrite" in cli("preview", source, result, "-o", tmp_path / "b.preview.png", code=2).err


def test_zoom_pan_side_by_side_and_settings(tmp_path, browse):
    values = ct((5, 48, 40))
    with browse(previewed(save_nifti(tmp_path / "a.nii", values), ".html")) as page:
        page.click("summary")
        assert "clip_limit = 8.0" in page.inner_text("#settings")
        page.click("summary")
        page.wait_for_timeout(100)
        near, far = read_out(page, 100, 50)[1], read_out(page, 200, 50)[1]
        read_out(page, 100, 50)
        for _ in range(6):
            page.keyboard.press("+")
        assert read_out(page, 100, 50)[1] == near
        assert 0 < read_out(page, 200, 50)[1][2] - near[2] < (far[2] - near[2]) / 2
        grabbed = read_out(page, 100, 50)
        page.mouse.down()
        assert read_out(page, -120, -60) == grabbed
        page.mouse.up()
        page.click("#fit")
        page.select_option("#layout", "Side by side")
        assert read_out(page, -225 + 40, 30) == read_out(page, 225 + 40, 30)
        value, voxel = read_out(page, 225 + 40, 30)
        assert value == values[voxel]


@pytest.mark.parametrize("is_head", [False, True])
def test_only_heads_get_a_brain_window(tmp_path, browse, is_head, sheets):
    scan = phantom(20, 128)
    values = scan.data.compute()[slice(26, None) if is_head else slice(20)]
    source = save_nifti(tmp_path / "a.nii", values, np.diag([*scan.spacing[::-1], 1]))
    previewed(source, ".png")
    assert len(sheets[0].axes) == 3 * (4 + is_head)
    with browse(previewed(source, ".html")) as page:
        assert ("Brain" in page.inner_text("#window")) == (page.input_value("#window") == "Brain") == is_head


def test_the_windows_allow_for_an_offset(tmp_path, browse):
    source = save_nifti(tmp_path / "a.nii", padded(torso(noise=0) + np.int32(1024), 63536).astype(np.uint16))
    with browse(previewed(source, ".html")) as page:
        assert read_out(page)[0] == 70


def test_slices_are_the_last_thing_that_a_page_gives_up(tmp_path, cli):
    source = save_nifti(tmp_path / "a.nii", np.random.default_rng(0).integers(-200, 300, (150, 90, 80), "i2"))
    whe.process(source, tmp_path / "b.nii", levels=64)
    pages = {}
    for size in (200_000, 1_500_000, 9_000_000):
        cli("preview", source, tmp_path / "b.nii", "-o", tmp_path / f"{size}.html", "--page-size", size)
        pages[size] = (tmp_path / f"{size}.html").read_text("utf-8")
        assert len(pages[size]) <= size
    assert 12 <= int(re.search(r"quality 10 of.*? (\d+) of 150 axial", pages[200_000])[1]) < 150
    assert "150 of 150 axial" in pages[1_500_000] and "Compressed with loss" not in pages[9_000_000]
    assert "200kB" in cli("preview", source, source, "-o", tmp_path / "c.html", "--page-size", "25", code=2).err


def test_a_disk_that_fills_during_the_preview(tmp_path, cli, monkeypatch):
    source, write = save_nifti(tmp_path / "a.nii.gz", ct()), places.writing_whole

    def full_at_the_page(place):
        if place.endswith(".html"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(place)

    with monkeypatch.context() as patch:
        patch.setattr(places, "writing_whole", full_at_the_page)
        assert "No space left" in cli("map", source, tmp_path / "b.nii", "--preview", code=1).err
    assert "Mapping" not in cli("map", source, tmp_path / "b.nii", "--preview").err
    assert scans.names(tmp_path) == ["a.nii.gz", "b.nii", "b.preview.html", "b.preview.png"]


@pytest.mark.parametrize(
    "flags", [["--untilt"], ["--spacing", "3,1,1"], ["--format", "dicom"], ["--format", "png-slices"]]
)
def test_previews_follow_the_grid_of_the_result(tmp_path, cli, flags):
    tilted = dicom.slices(ct(), [0, 2.5, 5, 10, 12.5, 15], ImageOrientationPatient=[1, 0, 0, 0, 0.96, -0.28])
    target = tmp_path / ("b" if "--format" in flags else "b.zarr")
    cli("map", dicom.save(tmp_path / "a", tilted), target, "--preview", *flags)
    assert np.asarray(Image.open(tmp_path / "b.preview.png").convert("L")).std() > 20


def colourful(picture):
    """The share of a picture that is plainly blue or amber. The yellow of captions has more green."""
    red, green, blue = np.moveaxis(np.asarray(picture.convert("RGB"), int), 2, 0)
    return ((blue > red + 10) | ((red > green + 20) & (green > blue + 50) & (green != 210))).mean()


def test_a_tint_shows_in_the_sheet_the_page_and_the_index_with_a_legend(tmp_path, browse, cli):
    source = save_nifti(tmp_path / "in/a.nii", torso((5, 96, 96)))
    cli("map", source, tmp_path / "b.nii.gz", "--preset", "ct-colour", "--preview")
    picture = Image.open(tmp_path / "b.preview.png")
    assert colourful(picture.crop((0, 0, 500, 500))) > 0.02
    assert colourful(picture.crop((picture.width - 500, picture.height - 100, picture.width, picture.height))) > 0.03
    expected = whe.tone_map(torso((5, 96, 96)), spacing=0.75, preset="ct-colour")[2]
    with browse(tmp_path / "b.preview.html") as page:
        assert np.array_equal(painted(page), expected)
        assert page.is_visible("#legend")
        page.keyboard.press("c")
        grey = whe.tone_map(torso((5, 96, 96)), spacing=0.75, preset="ct")[2]
        assert np.abs(painted(page) - grey[..., None]).max() <= 1
        assert not page.is_visible("#legend")
    cli("batch", tmp_path / "in", tmp_path / "out", "--preset", "ct-colour", "--preview")
    with browse(tmp_path / "out/index.html") as page:
        assert page.is_visible("#legend")
        assert colourful(Image.open(io.BytesIO(page.get_by_alt_text("result").screenshot()))) > 0.02
