"""Runs on a cluster on loopback whose worker processes are killed at a random moment."""

import argparse
import faulthandler
import logging
import multiprocessing
import random
import tempfile
import threading
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from distributed import Client, LocalCluster

import whe_dask as whe
from tests.support.processes import wait_for
from tests.support.scans import ct, save_nifti, save_zarr, voxels
from whe_dask.pipeline.execution import cluster

VALUES = ct((48, 100, 110))
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}


def _work(address):
    import asyncio

    from distributed import Worker

    async def serve():
        async with Worker(address, nthreads=1, dashboard=False, **LOOPBACK) as worker:
            await worker.finished()

    logging.disable()
    asyncio.run(serve())


@contextmanager
def scheduler():
    """Yields a client, and a function that fills the cluster up to two workers and returns their processes."""
    context, workers = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload(["distributed", "tests.support.scans", "whe_dask.batch.results"])

    def filled():
        workers[:] = [each for each in workers if each.is_alive()]
        wait_for(lambda: len(client.nthreads()) == len(workers))
        while len(workers) < 2:
            workers.append(context.Process(target=_work, args=[own.scheduler_address], daemon=True))
            workers[-1].start()
        wait_for(lambda: len(client.nthreads()) == 2)
        return list(workers)

    with LocalCluster(n_workers=0, **LOOPBACK) as own, Client(own, set_as_default=False) as client:
        try:
            yield client, filled
        finally:
            kill(workers)


def kill(workers):
    for worker in workers:
        worker.kill()
        worker.join()


def live(seed, folder, client, filled, patience=2):
    """Returns how the run ended. It must do so within 30 s of its `patience`, which in the product is 60 s."""
    rng = random.Random(seed)
    settings, victims = rng.choice([{}, {"mode": "volume"}]), filled()[: rng.choice([1, 2, 2])]
    if is_batch := rng.random() < 0.4:
        source, results = folder / "in", [f"out/{name}.nii" for name in "abcd"]
        for name in "abcd":
            save_nifti(source / f"{name}.nii", VALUES)
    else:
        source, results = save_zarr(folder / "in.zarr", VALUES, (4, 100, 110)), [rng.choice(["out.zarr", "out.nii"])]
    steps, killer, killed = (
        iter(range(rng.randrange(1, 6), -999, -1)),
        threading.Timer(rng.random() / 10, kill, [victims]),
        [],
    )

    def progress(*_):
        if next(steps) == 0:
            killed.append(time.monotonic())
            if seed % 2:
                killer.start()
            else:  # Finished results pile up on the workers, and go with them.
                time.sleep(0.5)
                kill(victims)

    def run(**more):
        options = {"client": client, "spacing": (1, 1, 1), **settings, **more}
        if not is_batch:
            return whe.process(source, folder / results[0], **options)
        reports = whe.process_many(source, folder / "out", **options)
        assert {each.status for each in reports} <= {"done", "unchanged"}, reports

    try:
        with patch.object(cluster, "PATIENCE_SECONDS", patience):
            run(progress=progress)
        ending = "finished despite a loss" if killed else "finished before the loss"
    except whe.WheError as error:
        assert "same command" in str(error) and time.monotonic() - killed[0] < patience + 30, error
        ending = "continued"
    if killer.ident:
        killer.join()
    if ending == "continued":
        filled()
        run()
    assert all((voxels(folder / each) == whe.tone_map(VALUES, **settings)).all() for each in results)
    return ending


def main():
    parser = argparse.ArgumentParser("scripts/torture_cluster", description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the seed to start from")
    parser.add_argument("--patience", type=float, default=2, help="seconds to wait for new workers; the product has 60")
    arguments, endings = parser.parse_args(), Counter()
    logging.disable()
    with scheduler() as found:
        for seed in range(arguments.first, arguments.first + arguments.runs):
            faulthandler.dump_traceback_later(2 * arguments.patience + 240, exit=True)
            with tempfile.TemporaryDirectory() as folder:
                try:
                    endings[live(seed, Path(folder), *found, arguments.patience)] += 1
                except Exception as error:
                    endings["failed"] += 1
                    print(f"Seed {seed}: {error!r}", flush=True)
    print(", ".join(f"{count} {ending}" for ending, count in endings.most_common()))
    raise SystemExit(bool(endings["failed"]))


if __name__ == "__main__":
    main()
