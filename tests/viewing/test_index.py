"""A batch's page, in a real browser."""

import base64
import io
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import whe_dask as whe
from tests.support.scans import LPS, ct, save_nifti, torso
from whe_dask.pipeline.report import Finding
from whe_dask.viewing import index
from whe_dask.viewing.index_page import index_page

MARKUP = '<img src=x onerror="alert(1)"> & {{rows}} $\\x$'


def pictures(page):
    found = re.findall(r'alt="(source[^"]*|result)"[^>]*base64,([^"]*)', page.read_text("utf-8"))
    return {name: np.asarray(Image.open(io.BytesIO(base64.b64decode(text))), int) for name, text in found}


def listed(page):
    return page.locator("main h2").all_inner_texts()


def test_the_cuts_go_through_the_finding_and_have_outlines(tmp_path, cli, monkeypatch):
    values, labels = torso((20, 96, 96)), np.zeros((20, 96, 96), "u1")
    labels[13:18, 20:30, 60:76] = 1
    save_nifti(tmp_path / "in/labelsTr/a.nii.gz", labels)
    save_nifti(tmp_path / "in/imagesTr/a.nii.gz", values)
    cli("batch", tmp_path / "in", tmp_path / "out", "--preset", "ct2", "--preview")
    (name, axial), (_, coronal), (_, result) = pictures(tmp_path / "out/index.html").items()
    assert name == "source axial 4 from the top" and coronal.shape[:2] == (111, 160) and result.std() > 30
    for picture, corners in ((axial, [[20, 60], [30, 76]]), (coronal, [[2 / 0.3, 60], [7 / 0.3, 76]])):
        green = np.argwhere(picture[..., 1] - picture[..., 0] > 40)
        assert np.allclose([green.min(axis=0), green.max(axis=0)], np.multiply(corners, 160 / 96), atol=2.5)
    values[3] = 0
    save_nifti(tmp_path / "in/imagesTr/a.nii.gz", values)
    for _ in range(2):
        cli("batch", tmp_path / "in", tmp_path / "out", "--preset", "ct2", "--preview")
        assert pictures(tmp_path / "out/index.html")["source axial 16 from the top"].std() < 3
        monkeypatch.setattr(index, "thumbnails", lambda *_: pytest.fail("they were drawn again"))


def test_kept_thumbnails_bring_no_markup(tmp_path, cli):
    save_nifti(tmp_path / "in/a.nii", ct())
    cli("batch", tmp_path / "in", tmp_path / "out", "--preview")
    kept = tmp_path / "out/.whe-batch/thumbnails.json"
    kept.write_text(json.dumps(dict.fromkeys(json.loads(kept.read_text()), "<script>alert(1)</script>")))
    cli("batch", tmp_path / "in", tmp_path / "out", "--preview")
    assert (
        "alert(1)" not in (tmp_path / "out/index.html").read_text("utf-8")
        and len(pictures(tmp_path / "out/index.html")) == 3
    )


@pytest.mark.posix("names with <")
def test_sorting_filtering_and_names_that_stay_text(tmp_path, browse, cli):
    for number, name in enumerate(("a10", "a9", "b #?", "c", "d", MARKUP)):
        save_nifti(tmp_path / f"in/{name}.nii", torso((4, 48, 48), 10 + number, number))
    save_nifti(tmp_path / "in/y.nii", torso((4, 48, 48), seed=8), LPS @ np.diag([1, 1, 3, 1]))
    (tmp_path / "in/<b>bad.nii").write_bytes(b"noise")
    for _ in range(2):  # The second run opens no scan, and must know as much.
        cli("batch", tmp_path / "in", tmp_path / "out", "--preview", code=3)
    with browse(tmp_path / "out/index.html") as page:
        assert listed(page)[:3] == ["y.nii", "<b>bad.nii", f"{MARKUP}.nii"]
        assert "slice gap is 7.5 mm, and that of similar scans 2.5" in page.inner_text(".finding >> nth=0")
        assert "<b>bad.nii does not start" in page.inner_text(".failed")
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth === 160).length") == 3 * 7
        page.select_option("#order", "name")
        assert listed(page)[2:5] == ["a9.nii", "a10.nii", "b #?.nii"]
        page.select_option("#order", "gap")
        page.check("#reverse")
        assert listed(page)[0] == "<b>bad.nii" and listed(page)[-1] == "y.nii"
        for kind, expected in (("spacing", ["y.nii"]), ("failed", ["<b>bad.nii"]), ("*", ["<b>bad.nii", "y.nii"])):
            page.select_option("#kind", kind)
            assert listed(page) == expected
        page.select_option("#kind", "")
        page.fill("#text", "B #")
        assert page.evaluate("document.links[0].href") == (tmp_path / "out/b #?.nii").as_uri()
        assert page.inner_text("#count") == "1 of 8 cases"


def test_of_5000_cases_only_those_in_reach_are_laid_out(tmp_path, browse, cli):
    save_nifti(tmp_path / "in/a.nii", torso())
    cli("batch", tmp_path / "in", tmp_path / "out", "--preview")
    (images,) = json.loads((tmp_path / "out/.whe-batch/thumbnails.json").read_text()).values()
    (report,) = whe.process_many(tmp_path / "in", tmp_path / "out", check=True)
    reports = [replace(report, source=str(tmp_path / f"in/{number}.nii")) for number in range(5000)]
    reports[4321] = replace(reports[4321], findings=(Finding("metal", "Much."),))
    (path := tmp_path / "large.html").write_bytes(index_page(reports, {report.target: images}, (), str(path)))
    with browse(path) as page:
        assert listed(page)[0] == "4321.nii" and len(listed(page)) == 100
        page.keyboard.press("End")
        page.wait_for_function("() => document.querySelectorAll('main figure').length === 200")
        page.fill("#text", "4999.nii")
        page.wait_for_function("() => document.querySelector('main img').naturalWidth === 160")
        assert listed(page) == ["4999.nii"]
