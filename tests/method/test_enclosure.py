"""The loops that find a brain, against loops that say the same plainly."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

from whe_dask.method import head, votes
from whe_dask.method.fast import enclosure

SHAPES = [(1, 1), (1, 70), (70, 1), (2, 3), (9, 31), (9, 32), (40, 33), (5, 130)]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_walls_are_those_that_rays_meet(shape):
    kinds = np.random.default_rng(0).choice(3, shape, p=(0.96, 0.03, 0.01))
    expected = np.zeros((2, *shape), int)
    for at, way in itertools.product(np.ndindex(shape), set(itertools.product((-1, 0, 1), repeat=2)) - {(0, 0)}):
        y, x = np.add(at, way)
        while (is_inside := 0 <= y < shape[0] and 0 <= x < shape[1]) and not kinds[y, x]:
            y, x = y + way[0], x + way[1]
        expected[int(all(way)), *at] += is_inside and kinds[y, x] == 1
    assert np.array_equal(enclosure.count_walls(kinds == 1, kinds == 2), expected)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_thick_tissue_is_soft_tissue_without_its_rim(shape):
    is_soft = np.random.default_rng(1).random(shape) < 0.95
    marks, _ = enclosure.mark(np.zeros(shape, "f4"), is_soft, np.zeros((2, *shape), "u1"), (10, 55), 5)
    assert np.array_equal(marks[2], ndimage.binary_erosion(is_soft, np.ones((3, 3))))


@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_blocks_mean_is_that_of_its_pixels(shape, dtype):
    plane, spacing = np.random.default_rng(2).integers(-2000, 4000, shape).astype(dtype), (1.3, 0.7)
    rows, columns = map(votes.block_edges, shape, spacing)
    sums = np.add.reduceat(np.add.reduceat(plane.clip(-1024, 3071).astype(float), rows[:-1]), columns[:-1], 1)
    assert head._blocks(plane, spacing, 0).means == pytest.approx(sums / np.outer(np.diff(rows), np.diff(columns)))
