import inspect
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from PIL import Image

import whe_dask as whe
from tests.support import dicom
from tests.support.examples import check_examples
from tests.support.scans import names, torso

ROOT = Path(__file__).parents[1]
PHANTOM = "whe-demo/phantom.nii.gz"
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.heavy
def test_the_tutorial_with_the_demo_and_then_with_another_scan(tmp_path, monkeypatch, cli, small_demo):
    monkeypatch.chdir(tmp_path)
    viewed, results = [], []
    monkeypatch.setattr("whe_dask.viewing.live.launching.launch", lambda source, *_, **__: viewed.append(source))
    own = dicom.zipped(dicom.save(tmp_path / "own", dicom.slices(torso((3, 64, 64)))))
    demo, *lines = "".join(blocks("tutorial.md", "sh")).splitlines()
    cli(*shlex.split(demo)[1:])
    # Starting a cluster takes seconds, and once is enough.
    for scan, scheduler in ((PHANTOM, "threads"), (own.name, "local")):
        for line in lines:
            cli(*shlex.split(line.replace(PHANTOM, scan).replace("--scheduler local", f"--scheduler {scheduler}"))[1:])
        results.append([whe.open_volume(name).shape[0] for name in ("result.nii.gz", "mapped/imagesTr/second.zarr")])
    assert viewed == [PHANTOM, own.name]
    assert results == [[whe.open_volume(PHANTOM).shape[0]] * 2, [3, 3]]
    assert Image.open(next((tmp_path / "pictures").glob("*.png"))).mode == "RGB"
    assert {"result.preview.html", "large.zarr"} <= set(names(tmp_path))
    assert {"index.html", "whe-report.csv"} <= set(names(tmp_path / "mapped"))
    exec("".join(blocks("python.md", "python")[:2]), {})
    assert {"phantom.zarr", "figure.pdf", "bones.nii.gz"} <= set(names(tmp_path))


PUBLIC = [*(getattr(whe, name) for name in whe.__all__), *(getattr(whe.metrics, name) for name in whe.metrics.__all__)]


@pytest.mark.parametrize("function", list(filter(inspect.isfunction, PUBLIC)), ids=lambda each: each.__name__)
def test_each_public_function_has_an_example_that_runs(function, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    check_examples(function)


def test_the_reference_follows_the_docstrings():
    assert subprocess.run([sys.executable, ROOT / "scripts/reference.py", "--check"]).returncode == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w-]", "", each.lower().replace(" ", "-")) for each in headings], name
