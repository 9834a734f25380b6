"""A few of the histories of `scripts/torture_batch`."""

from collections import Counter

import pytest

from tests.support.histories import History


def lived(seeds, folder, endpoint=None):
    seen = Counter()
    for seed in seeds:
        (folder / str(seed)).mkdir()
        seen += History(seed, folder / str(seed), endpoint).live()
    return seen.keys()


@pytest.mark.parametrize(
    "seeds",
    [
        range(1, 9),
        pytest.param([55, 178, 186, 378, 452, 536, 541, 937, 1101, 1104, 1266, 1651, 1831], marks=pytest.mark.heavy),
    ],
    ids=["few", "those that found faults"],
)
@pytest.mark.posix("fork")
def test_no_batch_harms_a_source_or_an_edit(tmp_path, seeds):
    assert lived(seeds, tmp_path) >= {"done", "failed", "skipped", "edited", "killed", "job arrays"}


@pytest.mark.heavy
def test_nor_does_one_in_an_object_store(tmp_path, endpoint):
    assert lived(range(0, 50, 25), tmp_path, endpoint) >= {"done", "copied", "killed"}
