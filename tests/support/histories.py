"""Random histories of batches, and of what people do between them. `scripts/torture_batch` runs many."""

import argparse
import itertools
import json
import logging
import os
import shutil
import signal
import sys
import tempfile
import traceback
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pydicom

import whe_dask as whe
from tests.support.scans import ct, save_nifti
from tests.support.store import Bucket, object_store, use_dummy_credentials
from tests.support.trees import FOLDERS, add_link, build, everything, pick, sources

FLAGS = {
    "others": ("skip", "copy", "convert", "link", "link"),
    "overwrite": (False, False, False, True),
    "prune": (False, True),
    "format": (None, None, None, None, "nifti", "zarr", "mhd", "dicom"),
    "include": ((), (), (), "a*", "p1"),
    "exclude": ((), (), (), "labelsTr", "b*"),
    "labels": ((), (), (), "b*"),
    "scans": ((), (), (), "c*"),
    "untilt": (False, False, False, True),
    "workers": (1, 2),
}
JOBS = ({"preset": "ct"}, {"preset": "ct", "strength": 0.5}, {"clip_limit": 0}, {"convert": True})
_REFUSED, _CRASHED = 2, 1


def _is_bookkeeping(path):
    return "whe-" in str(path) or ".partial" in str(path) or path.name.startswith("UNFINISHED")


def _changes(before, after):
    return {path for path, _ in before.items() ^ after.items()}


class Disk:
    def __init__(self, top):
        self.top = top

    @contextmanager
    def placed(self):
        """Yields what stands for `top`, and the options to reach it."""
        yield str(self.top), {}

    def die_at(self, count):
        """Before so many changes to a folder."""
        counted = itertools.count(1)

        def audit(event, _):
            if event in ("os.rename", "os.remove", "os.rmdir", "os.symlink") and next(counted) == count:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(audit)


class Store(Disk):
    """A bucket that holds the files of `top` while a batch runs."""

    def __init__(self, top, endpoint):
        self.top, self.bucket, self.sent = top, Bucket(endpoint), {}

    @contextmanager
    def placed(self):
        name, system, files = self.bucket.name, self.bucket.system, everything(self.top)
        for path in _changes(self.sent, files):
            key = f"{name}/{path.relative_to(self.top)}"
            system.pipe_file(key, files[path]) if path in files else system.rm_file(key)
        yield self.bucket.url, {"storage_options": self.bucket.options}
        self.sent = {self.top / key: content for key, content in self.bucket.contents("").items()}
        for path in files.keys() - self.sent.keys():
            path.unlink()
            with suppress(OSError):
                os.removedirs(path.parent)
        for path in _changes(files, self.sent) & self.sent.keys():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(self.sent[path])

    def die_at(self, count):
        counted, kind = itertools.count(1), type(self.bucket.system)
        call = kind._call_s3

        def dying(system, method, *arguments, **options):
            if method.startswith(("put", "delete", "copy")) and next(counted) == count:
                os.kill(os.getpid(), signal.SIGKILL)
            return call(system, method, *arguments, **options)

        kind._call_s3 = dying


class History:
    def __init__(self, seed, top, endpoint=None):
        self.rng, self.top, self.seen = np.random.default_rng(seed), top, Counter()
        self.target = build(self.rng, top, with_links=not endpoint)
        self.world = Store(top, endpoint) if endpoint else Disk(top)
        # Shards have numbers of their own, so that a seed keeps its dataset, its flags and its edits.
        self.of_shards = np.random.default_rng([seed, 1])
        # What people have made, and the dataset that each other file came from.
        self.foreign, self.edits, self.owners = set(everything(top)), {}, {}

    def live(self, runs=4):
        """Returns how often each status and event came up."""
        rng, job = self.rng, pick(self.rng, JOBS)
        for _ in range(runs):
            job = job if rng.random() < 0.5 else pick(rng, JOBS)
            options = {name: pick(rng, choices) for name, choices in FLAGS.items()} | job
            if isinstance(self.world, Store) and options["others"] == "link":
                options["others"] = "copy"
            try:
                self._step(self.top / ("twin" if rng.random() < 0.15 else "ds"), options)
            except AssertionError as error:
                raise AssertionError(f"{error}, with {options}") from error
            self._meddle()
        return self.seen

    def _step(self, source, options):
        with self._perhaps_unplugged():
            if self.of_shards.random() < 0.3:
                self._job_array(source, options)
            if self.rng.random() < 0.3:
                self._checked(source, options, {None: self.rng.integers(1, 40)})
                if self.rng.random() < 0.5:
                    return
            rows = self._checked(source, options)
            if rows is not None:
                self._check_rows(rows)
                self._check_repeat(source, options)
        gone = [row["source"] for row in rows or () if "source is gone" in (row["cause"] or "")]
        assert not any(map(os.path.lexists, gone)), f"of {gone}, one was only out of sight"

    @contextmanager
    def _perhaps_unplugged(self):
        disk, away = self.top / "store", self.top / ".unplugged"
        is_unplugged = (self.top / "ds/disk").is_symlink() and self.target.resolve() != disk and self.rng.random() < 0.3
        if is_unplugged:
            self.seen["unplugged"] += 1
            disk.rename(away)
        yield
        if is_unplugged:
            shutil.rmtree(disk, ignore_errors=True)  # The disk hides what a link in the target has led there meanwhile.
            away.rename(disk)

    def _job_array(self, source, options):
        """Shards at once, of which some are killed. Those are run again, or else all with another N."""
        rng, parts = self.of_shards, int(self.of_shards.integers(2, 4))
        deaths = {(k, parts): rng.integers(1, 30) if rng.random() < 0.4 else 0 for k in range(1, parts + 1)}
        rows = self._checked(source, options, deaths)
        again = [shard for shard, code in self.exit_codes.items() if code < 0]
        if _REFUSED in self.exit_codes.values():
            return
        if again and rng.random() < 0.5:
            again = [(k, 5 - parts) for k in range(1, 6 - parts)]
        rows = self._checked(source, options, dict.fromkeys(again, 0)) if again else rows
        self.seen["job arrays"] += 1
        if rows is not None:
            self._check_rows(rows)
            self._check_as_a_single_run(source, options, rows)

    def _check_as_a_single_run(self, source, options, rows):
        """A single run finds nothing left to do, and fails where the shards did."""
        assert not [row for row in rows if row["status"] == "missing"], "shards are missing"
        before, single = everything(self.top), self._batch(source, options | {"overwrite": False})
        changed = [path for path in _changes(before, everything(self.top)) if not _is_bookkeeping(path)]
        assert not changed, f"after the shards, a single run changed {changed}"
        assert before.get(pairs := self.target.resolve() / "whe-pairs.csv") == everything(self.top).get(pairs)
        failed = [{row["source"] for row in own if row["status"] == "failed"} for own in (rows, single)]
        assert failed[0] == failed[1], f"shards and a single run failed for {failed}"

    def _batch(self, source, options, deaths=None):
        """The rows of its report; None if it was refused or killed.

        With `deaths`, a process for each of those shards runs, and dies at that change unless it is 0.
        """
        with self.world.placed() as (top, access):
            places = [f"{top}/{each.relative_to(self.top)}".removesuffix("/.") for each in (source, self.target)]
            if deaths:
                children = {shard: self._forked(places, options | access, shard, at) for shard, at in deaths.items()}
                self.exit_codes = {
                    shard: os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for shard, child in children.items()
                }
                assert _CRASHED not in self.exit_codes.values(), "a batch crashed"
                self.seen["killed"] += sum(code < 0 for code in self.exit_codes.values())
                if None in deaths or any(self.exit_codes.values()):
                    return None
            else:
                try:
                    whe.process_many(*places, **options, **access)
                except whe.WheError:
                    return None
        return json.loads((self.target / "whe-report.json").read_text().replace(top, str(self.top)))["volumes"]

    def _forked(self, places, options, shard, dies_at):
        if child := os.fork():
            return child
        try:
            self.world.die_at(dies_at)
            whe.process_many(*places, **options, shard=shard)
            os._exit(0)
        except whe.WheError:
            os._exit(_REFUSED)
        except BaseException:
            traceback.print_exc()
            os._exit(_CRASHED)

    def _checked(self, source, options, deaths=None):
        output = self.top / "none" if source.resolve() == self.target.resolve() else self.target
        given, before = sources(source, output), everything(self.top)
        rows = self._batch(source, options, deaths)
        assert sources(source, output) == given, "a source changed"
        changed = {path for path in _changes(before, everything(self.top)) if not _is_bookkeeping(path)}
        if not options["overwrite"]:
            assert changed.isdisjoint(self.edits), f"of {changed}, one was edited"
            assert changed.isdisjoint(self.foreign), f"no batch wrote {changed & self.foreign}"
            theirs = [path for path in changed if self.owners.get(path, source) != source and path in before]
            assert not theirs, f"{theirs} came from another dataset"
        self.owners |= dict.fromkeys(changed, source)
        self.foreign -= changed
        self.edits = {path: content for path, content in self.edits.items() if path not in changed}
        if rows is not None and not any(row["status"] == "missing" for row in rows):
            named = {Path(each) for row in rows if row["role"] for each in row["files"] or [row["source"]]}
            unlisted = [path for path in given if named.isdisjoint((path, *path.parents)) and not _is_bookkeeping(path)]
            assert not unlisted, f"{unlisted} are in no report"
        return rows

    def _check_rows(self, rows):
        self.seen.update(row["status"] for row in rows)
        for row in rows:
            cause = row["cause"] or ""
            assert "Error:" not in cause, row
            self.seen["another source"] += "another source" in cause
            if row["status"] == "edited" or "no batch wrote it" in cause:
                target = Path(row["target"])
                stem = str(target.parent.resolve() / target.name.removesuffix(".mhd"))
                # Another batch's file where a header's data file is to go counts as a stranger's.
                in_the_way = [path for path in self.owners if cause.partition(" ")[0].endswith(f"/{path.stem}.raw")]
                touched = (*self.foreign, *self.edits, *in_the_way)
                assert any(str(path).startswith(stem) for path in touched), f"nobody has touched {row}"

    def _check_repeat(self, source, options):
        before, rows = everything(self.top), self._batch(source, options | {"overwrite": False})
        # The report says "unchanged" where it said "done".
        changed = [path for path in _changes(before, everything(self.top)) if not path.name.startswith("whe-report")]
        redone = [row for row in rows if row["status"] in ("done", "copied", "linked", "removed")]
        assert not redone, f"a repeated run did {redone}"
        assert not changed, f"a repeated run changed {changed}"

    def _meddle(self):
        rng, source, before = self.rng, self.top / "ds", everything(self.top)
        if (given := list(sources(source, self.target))) and rng.random() < 0.5:
            pick(rng, given).unlink()
        if given and rng.random() < 0.3 and type(self.world) is Disk:
            add_link(rng, source, [self.target, *(self.target / name for name in FOLDERS[1:4])])
        after = everything(self.top).keys()
        self.foreign = (self.foreign | (after - before.keys())) & after
        results = sorted(path for path in self.owners if path.is_file() and path.resolve() == path)
        for _ in range(rng.integers(3) if results else 0):
            if edited := _edit(rng, pick(rng, results)):
                self.edits[edited] = edited.read_bytes()


def _edit(rng, path):
    """As a user would. Returns the file that has changed, if any has."""
    if rng.random() < 0.25 and ".zarr" not in str(path):
        path = path.with_name(".mine.txt" if rng.random() < 0.2 else "mine.txt")
    if path.name.endswith((".nii", ".nii.gz")):
        save_nifti(path, ct((2, 5, 5), rng.integers(1 << 30)))
    elif path.suffix == ".dcm":
        image = pydicom.dcmread(path)
        image.ImageComments = str(rng.random())
        image.save_as(path)
    elif path.suffix in (".txt", ".json", ".mhd"):
        path.write_bytes(b" " + (path.read_bytes() if path.exists() else b""))
    else:
        return None
    return path


def main():
    parser = argparse.ArgumentParser("scripts/torture_batch", description="No batch may harm a dataset or an edit.")
    parser.add_argument("--trees", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the seed to start from")
    parser.add_argument("--store-every", type=int, default=25, help="one history in so many is in a mock object store")
    arguments, failures, seen = parser.parse_args(), 0, Counter()
    logging.disable()
    use_dummy_credentials()
    with object_store() as endpoint:
        for seed in range(arguments.first, arguments.first + arguments.trees):
            with tempfile.TemporaryDirectory() as folder:
                try:
                    seen += History(
                        seed, Path(folder).resolve(), None if seed % arguments.store_every else endpoint
                    ).live()
                except Exception as error:
                    failures += 1
                    print(f"Seed {seed}: {error!r}", flush=True)
    print(", ".join(f"{count} {event}" for event, count in seen.most_common()))
    print(f"{arguments.trees - failures} of {arguments.trees} histories came through unharmed.")
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
