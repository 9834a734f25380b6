"""Taking elements over from the header before changes nothing."""

import contextlib
import io

import numpy as np
import pydicom
import pytest

from tests.support import dicom
from tests.support.scans import ct
from whe_dask.formats.dicom.tags import read_header
from whe_dask.storage.files import File


@pytest.mark.parametrize("seed", range(3))
def test_headers_read_in_a_row_equal_pydicoms(tmp_path, seed):
    rng, datasets, known = np.random.default_rng(seed), dicom.slices(ct((30, 4, 4))), {}
    item = pydicom.Dataset()
    item.ReferencedFrameNumber = 1
    options = {
        "SpecificCharacterSet": ["ISO_IR 100", "ISO_IR 192"],
        "SeriesDescription": ["é", "éa", "é" * 20],
        "RescaleSlope": [1, 2, 22.5],
        "ReferencedImageSequence": [[item], [item, item]],
        "ICCProfile": [b"ab", b"ab" * 40_000],
    }
    for number, each in enumerate(datasets):
        for keyword, values in options.items():
            if rng.random() < 0.8 or keyword == "SpecificCharacterSet":
                setattr(each, keyword, values[rng.integers(len(values))])
        if "ReferencedImageSequence" in each:
            each["ReferencedImageSequence"].is_undefined_length = bool(rng.integers(2))
        syntax = [None, None, "implicit"][rng.integers(3)]
        (path,) = dicom.save(tmp_path / str(number), [each], syntax).iterdir()
        content = path.read_bytes()
        with contextlib.suppress(Exception):  # A file that is cut short must leave no trace.
            read_header(File(""), io.BytesIO(content[: rng.integers(200, 1000)]), known=known)
        header = read_header(File(""), io.BytesIO(content), known=known)
        assert list(header.tags.dataset) == list(pydicom.dcmread(path, stop_before_pixels=True))
        assert content[header.offset :].startswith(b"\xe0\x7f\x10\0")
