"""The outlines of a label map, and where its largest region is."""

import numpy as np
from scipy import ndimage, sparse

from whe_dask.formats.reader import Reader
from whe_dask.formats.resampling import BACKGROUND_HU
from whe_dask.method.colour import brightness

# For the labels 1, 2, 3 and so on. None is like the tint's blue and amber.
COLOURS = ("#2bff5a", "#ff3df5", "#ff3b30", "#fff200", "#00ffff", "#b388ff")


def whole_labels(values: np.ndarray) -> np.ndarray:
    """A slab of a label map as whole numbers, with 0 for the background."""
    values = brightness(values)
    whole = np.rint(np.nan_to_num(values, posinf=0, neginf=0)) if values.dtype.kind == "f" else values
    return np.where(whole > BACKGROUND_HU, whole, 0).astype(np.int64)


def outlines(labels: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The edges of pixels around each label of a cut, as pairs of (column, row), and the colour of each.

    Where a label runs on beyond the cut, it stays open.
    """
    edges, owners = [], []
    for order, own in (([0, 1], labels), ([1, 0], labels.T)):
        y, x = np.nonzero(own[:, 1:] != own[:, :-1])
        edges.append(np.array([[x + 0.5, y - 0.5], [x + 0.5, y + 0.5]]).transpose(2, 0, 1)[..., order])
        owners.append(np.maximum(np.abs(own[y, x]), np.abs(own[y, x + 1])))
    return np.concatenate(edges), [COLOURS[(label - 1) % len(COLOURS)] for label in np.concatenate(owners).tolist()]


def middle_of_largest(reader: Reader) -> np.ndarray | None:
    """The voxel of the largest connected region of one label that is nearest to its centre. None if there is none.

    The regions of each slice are joined to those of the slice before, so only two are ever in memory.
    """
    facts, links, before = [np.zeros((0, 4))], [np.zeros((2, 0), int)], None
    firsts = [0]
    for z in range(reader.shape[0]):
        labels, regions = _regions(reader, z)
        y, x = np.nonzero(regions)
        facts.append(np.column_stack([np.bincount(regions[y, x] - 1, each) for each in (y * 0 + 1, y * 0 + z, y, x)]))
        if before:
            touching = (labels == before[0]) & (labels != 0)
            links.append(np.unique([before[1][touching] + firsts[-2] - 1, regions[touching] + firsts[-1] - 1], axis=1))
        before = labels, regions
        firsts.append(firsts[-1] + len(facts[-1]))
    if not firsts[-1]:
        return None
    pairs, table = np.hstack(links), np.vstack(facts)
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(table), len(table)))
    _, wholes = sparse.csgraph.connected_components(graph, directed=False)
    is_largest = wholes == np.bincount(wholes, table[:, 0]).argmax()
    centre = table[is_largest, 1:].sum(axis=0) / table[is_largest, 0].sum()
    z = round(centre[0])
    own = np.flatnonzero(is_largest[firsts[z] : firsts[z + 1]]) + 1
    pixels = np.argwhere(np.isin(_regions(reader, z)[1], own))
    return np.array([z, *pixels[np.square(pixels - centre[1:]).sum(axis=1).argmin()]])


def _regions(reader: Reader, z: int) -> tuple[np.ndarray, np.ndarray]:
    """The labels of a slice, and its connected regions of one label, numbered from 1."""
    values = reader.slab(0, range(z, z + 1))
    regions, count = np.zeros(values.shape[1:3], np.int64), 0
    if not values.any():
        return regions, regions
    labels = whole_labels(values)[0]
    ranks = np.zeros_like(labels)
    ranks[labels != 0] = np.unique(labels[labels != 0], return_inverse=True)[1] + 1
    for rank, box in enumerate(ndimage.find_objects(ranks), 1):
        own, found = ndimage.label(ranks[box] == rank)
        regions[box][own > 0] = own[own > 0] + count
        count += found
    return labels, regions
