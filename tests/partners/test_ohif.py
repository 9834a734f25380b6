"""The web viewer OHIF shows derived DICOM for what it is. .ci/run fetches it."""

import io
import os
import re
import shutil
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import whe_dask as whe
from tests.support import dicom
from tests.support.network import run_apart
from tests.support.scans import torso, voxels

CONFIG = """window.config = {
  routerBasename: null, extensions: [], modes: [], showStudyList: true, useCPURendering: false,
  investigationalUseDialog: { option: "never" }, measurementTrackingMode: "none", defaultDataSourceName: "dicomlocal",
  dataSources: [{ namespace: "@ohif/extension-default.dataSourcesModule.dicomlocal", sourceName: "dicomlocal",
                  configuration: { friendlyName: "local" } }],
};"""


class Site(SimpleHTTPRequestHandler):
    def do_GET(self):
        name = self.path.partition("?")[0]
        if name != "/app-config.js" and Path(self.translate_path(name)).is_file():
            return super().do_GET()
        page = re.sub(r"<link[^>]*https://[^>]*>", "", Path(self.directory, "index.html").read_text())
        self.send_response(200)
        self.send_header("Content-Type", "text/javascript" if name.endswith(".js") else "text/html")
        self.end_headers()
        return self.wfile.write((CONFIG if name == "/app-config.js" else page).encode())

    def log_message(self, *_):
        pass


def ellipse_on(page, description):
    page.locator("[data-cy=study-browser-thumbnail]", has_text=description).first.dblclick()
    page.wait_for_timeout(2000)
    page.locator("[data-cy=MeasurementTools-split-button-secondary]").click()
    page.get_by_role("menuitem", name="Ellipse").click()
    box = page.locator(".viewport-element").first.bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 40, y + 30, steps=8)
    page.mouse.up()
    page.locator("svg.svg-layer", has_text="Mean").first.wait_for()
    return page.locator("svg.svg-layer").first.text_content()


def numbers_while_scrolling(page, *descriptions):
    """The instance numbers that two linked series show side by side, after each turn of the wheel over the first."""
    page.locator("[data-cy=Layout]").click()
    page.locator("[data-cy=Layout-1-0]").click()
    panes = page.locator("[data-cy=viewport-pane]")
    for number, description in enumerate(descriptions):
        panes.nth(number).click(position={"x": 60, "y": 200})
        page.locator("[data-cy=study-browser-thumbnail]", has_text=description).first.dblclick()
        page.wait_for_timeout(1500)
    page.locator("[data-cy=MoreTools-split-button-secondary]").click()
    page.get_by_role("menuitem", name="Image Slice Sync").click()
    panes.first.hover()
    for _ in range(2):
        page.mouse.wheel(0, 100)
        page.wait_for_timeout(1500)
        yield [int(re.search(r"I:\s*(\d+)", pane.text_content())[1]) for pane in panes.all()]


def a_capture_is_measured_in_millimetres_and_not_in_hu(folder):
    from playwright.sync_api import sync_playwright

    slices = dicom.slices(torso(), SeriesDescription="Original")
    for number, each in enumerate(slices):
        each.InstanceNumber = 90 - number
    source = dicom.save(folder / "source", slices)
    for preset in ("ct", "ct-colour", "lung"):
        whe.process(source, folder / preset, format="dicom-capture", preset=preset)
    assert np.allclose(whe.open_volume(folder / "ct").affine, whe.open_volume(source).affine)
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Site, directory=os.environ["WHE_TEST_OHIF"]))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with sync_playwright() as playwright:
        options = {"executable_path": shutil.which("chromium"), "args": ["--enable-unsafe-swiftshader"]}
        page = playwright.chromium.launch(**options).new_page(viewport={"width": 1400, "height": 900})
        page.set_default_timeout(90_000)
        page.add_init_script("localStorage.setItem('shownTours', '[\"basicViewerTour\"]')")
        page.goto(f"http://127.0.0.1:{server.server_port}/localbasic")
        page.locator("input[type=file]").first.set_input_files(sorted(folder.glob("*/*.dcm")))
        try:
            page.get_by_text("WHE lung, not HU").first.wait_for()
            ours, theirs = ellipse_on(page, "WHE ct, not HU"), ellipse_on(page, re.compile("(?<!HU: )Original"))
            page.locator("[data-cy=study-browser-thumbnail]", has_text="WHE ct-colour").first.dblclick()
            page.wait_for_timeout(3000)
            shown = Image.open(io.BytesIO(page.locator(".viewport-element").first.screenshot())).convert("RGB")
            pairs = list(numbers_while_scrolling(page, re.compile("(?<!HU: )Original"), "WHE ct, not HU"))
        finally:
            page.screenshot(path=folder / "ohif.png")
    assert "mm" in ours and "HU" not in ours, ours
    assert "HU" in theirs, theirs
    assert pairs[0] != pairs[1] and all(own == 91 - original for original, own in pairs), pairs
    bone = np.median(voxels(folder / "ct-colour")[torso() > 400], axis=0)
    assert np.ptp(bone) > 80 and (np.abs(np.asarray(shown) - bone).max(axis=2) < 12).mean() > 0.005


@pytest.mark.skipif("WHE_TEST_OHIF" not in os.environ, reason="WHE_TEST_OHIF must name OHIF's dist folder.")
def test_ohif(tmp_path):
    run_apart(__file__, tmp_path)


if __name__ == "__main__":
    a_capture_is_measured_in_millimetres_and_not_in_hu(Path(sys.argv[1]))
