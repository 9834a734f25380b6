"""A real archive takes derived DICOM."""

import json
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pydicom

import whe_dask as whe
from tests.support import dicom
from tests.support.network import run_apart
from tests.support.processes import running, wait_for
from tests.support.scans import ct


def ask(path, content=None):
    with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:8042/{path}", content) as answer:
        return json.load(answer)


def is_up():
    try:
        return ask("system")
    except OSError:
        return False


def both_phases_become_series_of_the_sources_study(folder):
    phases = [each for n in (1, 2) for each in dicom.slices(ct(seed=n), AcquisitionNumber=n)]
    source = dicom.save(folder / "source", phases)
    assert [report.status for report in whe.process_many(source, folder / "out")] == ["done", "done"]
    whe.process_many(source, folder / "out/capture", format="dicom-capture")
    settings = {"StorageDirectory": str(folder / "db"), "DicomServerEnabled": False, "Plugins": []}
    (folder / "orthanc.json").write_text(json.dumps(settings))
    with running("/usr/sbin/Orthanc", folder / "orthanc.json"):
        wait_for(is_up)
        for file in (source / "0.dcm", *folder.glob("out/**/*.dcm")):
            assert ask("instances", file.read_bytes())["Status"] == "Success"
        (study,) = ask("studies?expand")
        assert study["MainDicomTags"]["StudyInstanceUID"] == pydicom.dcmread(source / "0.dcm").StudyInstanceUID
        assert sorted(len(series["Instances"]) for series in ask("series?expand")) == [1, 6, 6, 6, 6]


def test_orthanc(tmp_path):
    run_apart(__file__, tmp_path)


if __name__ == "__main__":
    both_phases_become_series_of_the_sources_study(Path(sys.argv[1]))
