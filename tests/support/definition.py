"""The method by brute force, pixel pair by pixel pair, sharing nothing with the package."""

from itertools import pairwise

import numpy as np
from scipy import ndimage


def floyd_steinberg(values, top):
    work = np.array(values, float)
    out = np.zeros(work.shape, int)
    height, width = work.shape
    for y in range(height):
        for x in range(width):
            if np.isnan(work[y, x]):
                continue
            rounded = np.rint(work[y, x])
            out[y, x] = min(max(rounded, 0), top)
            for dy, dx, share in ((0, 1, 7), (1, -1, 3), (1, 0, 5), (1, 1, 1)):
                if y + dy < height and 0 <= x + dx < width:
                    work[y + dy, x + dx] += (work[y, x] - rounded) * share / 16
    return out


def at_points(points, values):
    return np.exp(np.interp(values, [at for at, _ in points], np.log([number for _, number in points])))


def noise(plane):
    """Patch by patch, as docs/method.md has it. For planes of up to 368 pixels a side."""

    def starts(n):
        half = n // 16 + 1 if n >= 8 else 0
        first = [int(at * (n - 8) / (2 * half - 1)) for at in range(half)]
        return first + [n - 8 - at for at in first]

    patches = [plane[y : y + 8, x : x + 8] for y in starts(plane.shape[0]) for x in starts(plane.shape[1])]
    soft = [p for p in patches if 0 < p.mean() < 200]
    if not soft:
        return np.inf
    differences = [(abs(p[4:] - p[:4]).mean() + abs(p[:, 4:] - p[:, :4]).mean()) / 2 for p in soft]
    return np.quantile(differences, 0.15) * np.sqrt(np.pi) / 2 / min(1, len(soft) / (0.02 * len(patches)))


def head_shares(plane, spacing, stated):
    """Block by block and pixel by pixel, as docs/method.md has it: the shares of the brain's and the skull's curve."""

    def edges(n, step):
        count = round(n * step / 3) // 2 * 2 + 1
        first = [at * n // count for at in range(count // 2 + 1)]
        return list(range(n + 1)) if count >= n else first + [n - at for at in reversed(first)]

    values = np.clip(np.nan_to_num(plane, nan=-1024), -1024, 3071)
    rows, columns = (list(pairwise(edges(*axis))) for axis in zip(plane.shape, spacing, strict=True))
    blocks = {(y, x): np.s_[a:b, c:d] for y, (a, b) in enumerate(rows) for x, (c, d) in enumerate(columns)}

    def kind(block):
        mean, peak = values[block].mean(), values[block].max()
        return "soft" if -30 <= mean <= 100 and peak <= 600 else "bone" if peak > 300 else "open" if mean < -30 else ""

    kinds = {at: kind(block) for at, block in blocks.items()}

    def meets_bone(y, x, dy, dx):
        while (found := kinds.get((y := y + dy, x := x + dx), "open")) not in ("bone", "open"):
            pass
        return found == "bone"

    def walls(at, ways):
        return sum(meets_bone(*at, *way) for way in ways)

    def around(y, x):
        return {(y + dy, x + dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1)}

    def evidence(closed, for_closed, opened, for_opened):
        return max(np.interp(closed, for_closed, (0, 1)), np.interp(opened, for_opened, (0, 1)))

    straight, slanted = ((0, 1), (0, -1), (1, 0), (-1, 0)), ((1, 1), (1, -1), (-1, 1), (-1, -1))
    steps = np.multiply(plane.shape, spacing) / (len(rows), len(columns))
    soft, area = {at for at in blocks if kinds[at] == "soft"}, steps.prod() / 100
    tissue = [at for at, block in blocks.items() if values[block].mean() > -500]
    valued = {at for at in soft if 10 < values[blocks[at]].mean() < 55}
    closed, walled = ({at for at in soft if walls(at, straight) >= least} for least in (4, 3))
    plain = {at for at in valued if around(*at) <= valued}
    sheltered = {at for at in plain if walls(at, straight + slanted) >= 5}
    deep = {(y, x) for y, x in sheltered if all((y + dy - 3, x + dx - 3) in soft for dy, dx in np.ndindex(7, 7))}
    headness = evidence(
        len(closed) / max(1, len(tissue)), (0.05, 0.1), len(sheltered) / max(1, len(tissue)), (0.05, 0.08)
    )
    thick = np.zeros((len(rows), len(columns)), bool)
    for at in soft:
        thick[at] = around(*at) <= soft
    numbers, count = ndimage.label(thick)
    pieces = [set(map(tuple, np.argwhere(numbers == number).tolist())) for number in range(1, count + 1)]
    counted, certain = [], []
    for piece in pieces:
        own = len(piece & closed & valued) * area * (len(piece & closed & valued) > len(piece) / 2)
        if sure := evidence(own, (3.5, 5.5), len(piece & deep) * area, (7, 10)):
            headness = max(headness, sure)
            counted.append(piece)
            certain += [piece] if own > 3.5 or len(piece) * area >= 35 else []
    main, brain, has_cavity = certain or counted, {}, False
    for piece in pieces:
        gaps = [np.abs(np.array([*piece])[:, None] - np.array([*each])).max(axis=2).min() for each in main]
        lobe = 1 if piece in main else np.interp(len(piece & sheltered) * area, (1, 2), (0, 1))
        cavity = max(
            lobe * (min(gaps, default=0) <= 10), np.interp(len(piece & closed) / len(piece), (0.55, 0.75), (0, 1))
        )
        rim, has_cavity = {at for each in piece for at in around(*each)}, has_cavity or cavity > 0
        brain |= {at: max(brain.get(at, 0), cavity) for each in rim for at in around(*each) & walled}
        if len(piece & sheltered) * area >= 3:
            exposed = cavity * np.interp(len(piece & plain - walled) * area, (1.5, 2.5), (0, 1))
            brain |= {at: max(brain.get(at, 0), exposed) for at in rim}
    brain = brain if has_cavity else dict.fromkeys(closed, 1)
    if middles := [np.mean(list(piece), axis=0) for piece in main]:
        brain = {at: own for at, own in brain.items() if min(np.hypot(*(at - m) * steps) for m in middles) <= 150}
    brain = dict.fromkeys(soft, 1) if stated else brain
    votes = np.zeros((3, *plane.shape))
    for at, block in blocks.items():
        votes[0][block], votes[1][block] = brain.get(at, 0), 0.25 * np.interp(values[block].mean(), (200, 400), (0, 1))
        votes[2][block] = (at in tissue and kinds[at] in ("soft", "open")) - brain.get(at, 0)
    y, x = np.meshgrid(*(np.arange(-n, n + 1) for n in plane.shape), indexing="ij")
    weight = np.maximum(np.hypot(y * spacing[0], x * spacing[1]), max(3, min(spacing))) ** -3.0
    weight *= np.where(abs(y) == plane.shape[0], 0.5, 1) * np.where(abs(x) == plane.shape[1], 0.5, 1)
    mirrored = np.pad(votes, [(0, 0), *((n, n) for n in plane.shape)], "symmetric")
    shares = np.zeros((2, *plane.shape))
    for y, x in np.ndindex(plane.shape):
        seen = mirrored[:, y : y + weight.shape[0], x : x + weight.shape[1]]
        brain, skull, rest = (seen * weight).sum(axis=(1, 2)) / weight.sum() + (0.001, 0, 0)
        head = 1 if stated else headness * np.interp(brain / (brain + rest), (0.05, 0.55), (0, 1))
        shares[:, y, x] = head * np.array([brain, skull]) / (brain + skull)
    return shares


def held_at(anchors, edges, curve):
    """A tone curve at the `edges` of the levels, moved into the bounds of each anchor and stretched between them."""
    shifts = {0: 0, len(edges) - 1: 0}
    for value, *greys in anchors:
        at = min(range(len(edges)), key=lambda each: abs(edges[each] - value))
        shifts.setdefault(at, np.clip(curve[at], greys[0] / 255, greys[-1] / 255) - curve[at])
    rising, ordered = curve + 1e-5 * np.arange(len(curve)), sorted(shifts)
    return curve + np.interp(rising, rising[ordered], [shifts[at] for at in ordered])


def cleaned(plane, steps):
    """Pixel by pixel, as docs/method.md has it: the values that the tint follows. `steps` lead to the neighbours."""
    values, out = np.rint(np.nan_to_num(plane, nan=-1024).clip(-1024, 3071)), np.empty(plane.shape)
    for y, x in np.ndindex(plane.shape):
        rows, columns = (
            np.clip(np.add(at, own), 0, n - 1) for at, own, n in zip((y, x), steps, plane.shape, strict=True)
        )
        near, value = values[np.ix_(rows, columns)], values[y, x]
        lo, hi = near.min(), near.max()
        edge = min(np.interp(hi, (-300, -172), (0, 1)), np.interp(lo, (-728, -600), (1, 0))) if value < -100 else 0
        side = min(hi, -100) if value - lo > min(hi, 0) - value else lo
        out[y, x] = value + edge * (side - value) + np.interp(hi - lo, (88, 216), (1, 0)) * (near.mean() - value)
    return out


def definition(
    image,
    spacing,
    value_range,
    levels,
    exponent=1,
    clip_limit=8,
    reach=1,
    dither_levels=False,
    mask=None,
    distance=2,
    cutoff=np.inf,
    factors=None,
    strength=1,
    curve=None,
    slope_limit=None,
    quiet_slope_limit=None,
    noise_range=None,
    level_weights=None,
    brain_curve=None,
    skull_curve=None,
    region="auto",
    anchors=(),
):
    """All axes of `image` are weighted."""
    lo, hi = value_range
    values = np.where(True if mask is None else mask, np.asarray(image, float), np.nan)
    inside = ~np.isnan(values)
    t = levels * np.clip((values - lo) / (hi - lo), 0, 1)
    edges = np.linspace(lo, hi, levels + 1)
    if curve:
        fine = np.linspace(lo, hi, 400_001)
        rise = np.cumsum([0, *at_points(curve, (fine[1:] + fine[:-1]) / 2)])
        edges = np.interp(np.linspace(0, rise[-1], levels + 1), rise, fine)
        t = np.interp(values, edges, np.arange(levels + 1))
    middles = (edges[1:] + edges[:-1]) / 2

    def caps_of(limit):
        own = at_points(limit, middles) * np.diff(edges) / 255 if limit else np.inf
        return np.minimum(strength * np.minimum(own, clip_limit / levels), 1)

    def caps_in(plane):
        if not noise_range:
            return caps_of(slope_limit)
        share = np.interp(np.log(max(noise(plane), 1e-9)), np.log(noise_range), (0, 1))
        return caps_of(quiet_slope_limit) ** (1 - share) * caps_of(slope_limit) ** share

    caps = [caps_in(plane) for plane in values.reshape(-1, *t.shape[-2:])]
    level = np.minimum(np.floor(np.nan_to_num(t)), levels - 1).astype(int)
    if dither_levels:
        planes = np.clip(t - 0.5, 0, levels - 1).reshape(-1, *t.shape[-2:])
        level = np.reshape([floyd_steinberg(plane, levels - 1) for plane in planes], t.shape)
    offsets = np.meshgrid(*(np.arange(-n, n + 1) for n in t.shape), indexing="ij")
    p = {"euclidean": 2, "manhattan": 1, "maximum": np.inf}.get(distance, distance)
    apart = np.linalg.norm([offset * step for offset, step in zip(offsets, spacing, strict=True)], ord=p, axis=0)
    exponents = np.atleast_1d(exponent).astype(float)
    laws = zip(exponents, factors or [1] * len(exponents), strict=True)
    weight = sum(factor * np.maximum(apart, min(spacing)) ** -a for a, factor in laws) * (apart <= cutoff)
    for offset, n in zip(offsets, t.shape, strict=True):
        weight = weight * np.clip(reach * n - abs(offset) + 0.5, 0, 1)
    mirrored_level, mirrored_inside = (np.pad(each, [(n, n) for n in t.shape], "symmetric") for each in (level, inside))
    out = np.zeros(t.shape)
    for pixel in map(tuple, np.argwhere(inside)):
        around = tuple(slice(at, at + 2 * n + 1) for at, n in zip(pixel, t.shape, strict=True))
        histogram = np.bincount(mirrored_level[around].ravel(), (weight * mirrored_inside[around]).ravel(), levels)
        histogram = histogram * at_points(level_weights or [(0, 1)], middles)
        clipped = np.minimum(histogram / histogram.sum(), caps[pixel[0] if t.ndim == 3 else 0])
        curve = np.cumsum([0, *(clipped + (1 - clipped.sum()) / levels)])
        out[pixel] = np.interp(t[pixel], np.arange(levels + 1), held_at(anchors, edges, curve))
    if brain_curve and region != "body":
        shares = [head_shares(plane, spacing[-2:], region == "head") for plane in values.reshape(-1, *t.shape[-2:])]
        equalised = out.copy()
        for points, share in zip((brain_curve, skull_curve), np.swapaxes(shares, 0, 1), strict=True):
            rises = np.cumsum([0, *np.diff(np.interp(edges, *np.transpose(points))) ** strength])
            floor = np.interp(edges, (-300, -130, 0, 10), (0, 22, 25, 31)) / 255 * (edges > lo)
            curve = np.interp(np.nan_to_num(t), np.arange(levels + 1), np.maximum(rises / rises[-1], floor))
            out += inside * share.reshape(t.shape) * (curve - equalised)
    return out
