import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.scans import names

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)


def test_the_tutorial_and_the_first_python_example(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    viewed = []
    monkeypatch.setattr("whe_dask.viewing.live.launching.launch", lambda source, *_, **__: viewed.append(source))
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        cli(*shlex.split(line.removeprefix("whe ")))
    exec(blocks("python.md", "python")[0], {})
    assert viewed == ["whe-demo/phantom.nii.gz"]
    assert {"result.preview.html", "pictures", "large.zarr", "phantom.zarr"} <= set(names(tmp_path))
    assert {"index.html", "whe-report.csv"} <= set(names(tmp_path / "mapped"))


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
