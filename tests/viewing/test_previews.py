import re
from contextlib import contextmanager

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import LPS, ct, save_nifti
from whe_dask.formats.dicom.reader import SeriesReader
from whe_dask.formats.reader import sample
from whe_dask.viewing import page as viewer
from whe_dask.viewing import sheet
from whe_dask.viewing.preview import preview

MARKUP = '<img src=x onerror="alert(1)"> & {{data}} $\\x$.nii'
STORAGE = {"LPS": [[0, 1], [1, 1], [2, 1]], "RAS": [[0, -1], [1, -1], [2, 1]], "sagittal": [[2, -1], [0, 1], [1, -1]]}


@pytest.fixture(scope="module")
def browse(chromium):
    from playwright.sync_api import sync_playwright

    @contextmanager
    def visit(path):
        page, events = browser.new_page(viewport={"width": 900, "height": 700}), []
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", lambda error: events.append(str(error)))
        page.on("dialog", lambda dialog: events.append(dialog.message))
        page.on("request", lambda r: r.url == path.as_uri() or r.url.startswith("data:") or events.append(r.url))
        page.goto(path.as_uri())
        if page.locator("canvas").count():
            page.wait_for_selector("body[data-ready]")
        yield page
        page.close()
        assert events == []

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        yield visit
        browser.close()


def previewed(source, suffix):
    whe.process(source, source.with_name("result.zarr"), overwrite=True)
    preview(source, source.with_name("result.zarr"), source.with_name(f"preview{suffix}"))
    return source.with_name(f"preview{suffix}")


def marked(tmp_path, storage):
    """Air, with a bright rod on the patient's left that reaches to the front and the top."""
    values = np.full((12, 40, 40), -1000, np.int16)
    values[5:, 4:22, 30:36] = 1000
    assert (LPS @ [33, 10, 8, 1] - LPS @ [20, 20, 6, 1])[0] < 0  # RAS+ x falls towards the left.
    nib.save(nib.Nifti1Image(values.T, LPS).as_reoriented(STORAGE[storage]), tmp_path / "a.nii.gz")
    return tmp_path / "a.nii.gz"


def read_out(page, right=0.0, down=0.0):
    box = page.locator("canvas").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2 + right, box["y"] + box["height"] / 2 + down)
    value, *voxel = re.fullmatch(r"(\S+) HU at voxel \[(\d+), (\d+), (\d+)]", page.inner_text("#readout")).groups()
    return float(value), tuple(map(int, voxel))


def pixels(page):
    return page.evaluate("document.getElementById('view').toDataURL()")


@pytest.mark.parametrize("storage", STORAGE)
def test_the_sheet_shows_the_marker_on_the_labelled_side(tmp_path, storage):
    picture = np.asarray(Image.open(previewed(marked(tmp_path, storage), ".png")).convert("RGB")).astype(int)
    size, step = sheet.PANEL, sheet.PANEL + sheet.GAP  # The cuts are 30 mm each way.
    assert picture.shape[:2] == (sheet.TOP + 3 * step, sheet.LEFT + 4 * step)
    for row, column in np.ndindex(2, 4):
        panel = picture[sheet.TOP + row * step :, sheet.LEFT + column * step :][:size, :size]
        y, x = np.nonzero(panel.min(axis=2) > 90)
        assert min(x.mean() / size, 1 - y.mean() / size) > 0.6
        # The stem of an L is at its left and its foot below; an R has no foot.
        for letter, is_l in ((panel[240:272, -30:], True), (panel[240:272, :30], False)):
            ink = np.argwhere(letter[..., 0] - letter[..., 2] > 90)
            assert (np.ptp(ink[ink[:, 0] == ink[:, 0].min(), 1]) < 3) == is_l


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
        page.wait_for_function(f"() => document.getElementById('number').value == '{start} / 20'")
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


def test_a_large_scan_is_sampled_and_says_so(tmp_path, browse, monkeypatch):
    monkeypatch.setattr(viewer, "MAX_BYTES", 400_000)
    values = ct((200, 90, 80))
    path = previewed(save_nifti(tmp_path / "a.nii.gz", values), ".html")
    assert path.stat().st_size <= 400_000
    with browse(path) as page:
        assert "Sampled" in page.inner_text("#notes")
        for plane in ("Axial", "Coronal", "Sagittal"):
            page.select_option("#plane", plane)
            value, voxel = read_out(page, 15, -40)
            assert value == values[voxel]


def test_a_batchs_index(tmp_path, browse, cli):
    save_nifti(tmp_path / "in" / MARKUP, ct())
    (tmp_path / "in" / "<b>bad.nii").write_bytes(b"noise")
    for _ in range(2):
        cli("batch", tmp_path / "in", tmp_path / "out", "--preview", code=3)
    with browse(tmp_path / "out/index.html") as page:
        assert page.inner_text("figcaption") == MARKUP
        assert page.evaluate("[...document.images].map(image => image.naturalHeight)") == [224, 224]
        assert "<b>bad.nii does not start" in page.inner_text("tr.failed")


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
