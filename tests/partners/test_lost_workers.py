"""A few of the runs of `scripts/torture_cluster`."""

from tests.support import losses


def test_a_run_ends_whichever_workers_are_lost(tmp_path_factory):
    with losses.scheduler() as found:
        endings = {losses.live(seed, tmp_path_factory.mktemp("run"), *found) for seed in range(6)}
    assert "continued" in endings
