"""In memory, beside the peers."""

from functools import partial

import cv2
import numpy as np
import scipy.fft
import SimpleITK as sitk
from matplotlib.figure import Figure
from skimage.exposure import equalize_adapthist

import whe_dask as whe
from benchmarks.tools import Bench, Cost, apart, command, cores, timed
from whe_dask.config import load_settings
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.fast.buffers import Buffers
from whe_dask.method.resolving import Resolved
from whe_dask.settings import HOUNSFIELD_RANGE

_SIDES = (128, 192, 256, 384, 512, 768, 1024)


def _unsigned(values: np.ndarray) -> np.ndarray:
    return (values.clip(*map(int, HOUNSFIELD_RANGE)) + 1024).astype(np.uint16)


def slices(bench: Bench) -> None:
    """On one core."""
    head = whe.open_volume(bench.data / "dicom/head-tilted-uneven")
    cv2.setNumThreads(1)
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    with cores(1):
        _against_clahe(bench, "Body", bench.chest[::4], bench.spacing)
        _against_clahe(bench, "Head", head.data.compute(), head.spacing)
        _against_others(bench, bench.chest[::8])


def _each_slice(name: str, first: Cost, second: Cost, count: int) -> tuple[str, float, str]:
    detail = f"{1e3 * first.seconds / count:.2f} ms a slice against {1e3 * second.seconds / count:.2f} ms"
    return name, first.seconds / second.seconds, detail


def _against_clahe(bench: Bench, name: str, values: np.ndarray, spacing: tuple[float, ...]) -> None:
    stack, clahe = np.rint(values).astype(np.int16), cv2.createCLAHE(tileGridSize=(8, 8))
    narrow, reals = (_unsigned(stack) >> 4).astype(np.uint8), values.astype(np.float32)
    cropped = np.ascontiguousarray(stack[:, :500, :430])
    ours = partial(whe.tone_map, preset="ct2", spacing=spacing[1:], workers=1)
    opencv, coloured, earlier, whole, floating, part, singly = bench.race(
        timed(lambda: [clahe.apply(plane) for plane in narrow]),
        *(timed(partial(ours, stack, preset=each)) for each in ("ct2-colour", "ct")),
        *(timed(partial(ours, each)) for each in (stack, reals, cropped)),
        timed(lambda: [ours(plane) for plane in stack]),
        rounds=7 * bench.rounds,
    )
    part = Cost(part.seconds * stack.size / cropped.size)
    for what, cost, other, most, known in (
        ("`ct2`, int16: time against 8-bit CLAHE", whole, opencv, 0.85, 1.3),
        ("`ct2`: time against `ct`", whole, earlier, 1.1, 0),
        ("`ct2-colour`: time against 8-bit CLAHE", coloured, opencv, 1.5, 2.2),
        ("`ct2`, float32: time against int16", floating, whole, 1.3, 0),
        ("`ct2`, 500 × 430: time for each pixel against 512²", part, whole, 1.3, 1.55),
        ("`ct2`, one slice at a time: time against a stack", singly, whole, 1.3, 1.9),
    ):
        bench.row(*_each_slice(f"{name}, {what}", cost, other, len(stack)), most=most, known=known)


def _resized(bench: Bench, side: int) -> tuple[np.ndarray, tuple[float, ...]]:
    """Slices of the chest, as a training set has them; and their spacing."""
    way = cv2.INTER_AREA if side < 512 else cv2.INTER_LINEAR
    planes = bench.chest[:: max(1, side**2 // 256**2)]
    stack = np.array([cv2.resize(plane, (side, side), interpolation=way) for plane in planes])
    return stack, tuple(step * 512 / side for step in bench.spacing[1:])


def sides(bench: Bench) -> None:
    """Slices of other sizes; draws sides.png."""
    cv2.setNumThreads(1)
    clahe, names, times = cv2.createCLAHE(tileGridSize=(8, 8)), ("ct2-colour", "ct2", "OpenCV's CLAHE, 8 bits"), []
    for side in _SIDES:
        stack, spacing = _resized(bench, side)
        narrow, ours = (
            (_unsigned(stack) >> 4).astype(np.uint8),
            partial(whe.tone_map, stack, spacing=spacing, workers=1),
        )
        with cores(1):
            costs = bench.race(
                *(timed(partial(ours, preset=preset)) for preset in names[:2]),
                timed(lambda narrow=narrow: [clahe.apply(plane) for plane in narrow]),
                rounds=7 * bench.rounds,
            )
        row = _each_slice(f"`ct2`, a stack of {side}²: time against 8-bit CLAHE", *costs[1:], len(stack))
        most, known = {128: (2, 4.3), 256: (1.2, 2.1)}.get(side, (0, 0))
        bench.row(*row, most=most, known=known)
        times.append([1e9 * cost.seconds / stack.size for cost in costs])
    figure = Figure((6, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(_SIDES, times, "o-", label=names)
    axes.set(xlabel="Side of a slice, in pixels", ylabel="Nanoseconds for each pixel")
    axes.set_xticks(_SIDES, map(str, _SIDES))
    axes.set_yticks(ticks := (2, 5, 10, 20, 50), map(str, ticks))
    axes.minorticks_off()
    axes.legend()
    figure.savefig("sides.png", dpi=100)
    _two_threads(bench)


def _two_threads(bench: Bench) -> None:
    stack, spacing = _resized(bench, 256)
    ours = partial(whe.tone_map, np.tile(stack, (10, 1, 1)), spacing=spacing, preset="ct2")
    one, two = (timed(partial(ours, workers=workers)) for workers in (1, 2))
    alone, shared, ceiling = bench.race(one, two, apart(one, one), rounds=3 * bench.rounds)
    name = "`ct2`, a stack of 256², two threads against one"
    bench.two_cores(name, alone, shared, ceiling, least=1.7, known_share=0.8)


def _against_others(bench: Bench, stack: np.ndarray) -> None:
    unsigned, clahe = _unsigned(stack), cv2.createCLAHE(tileGridSize=(8, 8))
    ours = partial(whe.tone_map, spacing=bench.spacing[1:], workers=1)
    opencv, ct, all_in_one, defaults = bench.race(
        timed(lambda: [clahe.apply(plane) for plane in unsigned]),
        *(timed(partial(ours, stack, preset=preset)) for preset in ("ct2", "all-in-one", None)),
        rounds=3 * bench.rounds,
    )
    for name, cost, least in (("`ct2`", ct, 4), ("`all-in-one`", all_in_one, 4), ("The defaults", defaults, 2.5)):
        _, ratio, detail = _each_slice("", cost, opencv, len(stack))
        bench.row(f"{name}: speed against 16-bit CLAHE", 1 / ratio, detail, least=least)
    one, *peers = bench.race(
        timed(lambda: ours(stack[12], preset="ct2")),
        timed(lambda: equalize_adapthist(unsigned[12] / 4095)),
        timed(lambda: sitk.AdaptiveHistogramEqualization(sitk.GetImageFromArray(stack[12]))),
    )
    for name, cost in zip(("scikit-image", "SimpleITK"), peers, strict=True):
        _, ratio, detail = _each_slice("", one, cost, 1)
        bench.row(f"`ct2`, one slice: speed against {name}", 1 / ratio, detail)


def exact(bench: Bench) -> None:
    """Preset paper."""
    path = bench.data / "paper/chest.png"
    plane = whe.open_volume(path).data[0].compute()
    settings = Resolved.of(load_settings("paper"), (float(plane.min()), float(plane.max())), plane.shape, True)
    occupied = np.count_nonzero(
        Equaliser.of(settings, plane.shape, (1, 1)).blockwise.place(plane, None, Buffers()).census()
    )
    single = plane.astype(np.float32)
    whe.tone_map(plane[:32, :32], preset="paper")

    def transforms(values: np.ndarray) -> None:
        for _ in range(occupied):
            scipy.fft.idctn(scipy.fft.dctn(values))

    one, two = (timed(partial(whe.tone_map, plane, preset="paper", workers=workers)) for workers in (1, 2))
    dcts = {name: timed(partial(transforms, values)) for name, values in (("float64", plane), ("float32", single))}
    with cores(1):
        ours, *costs = bench.race(one, *dcts.values(), rounds=2 * bench.rounds - 1)
        process = bench.mapping(path, "png", "--preset", "paper")()
    for name, dct in zip(dcts, costs, strict=True):
        detail = f"{ours} against {dct} for {occupied} levels"
        bench.row(f"Preset `paper`, time against scipy's DCT in {name}", ours.seconds / dct.seconds, detail, most=0.6)
    bench.row("Preset `paper`, whole process", process.megabytes, str(process), most=600, unit=" MB")
    alone, shared, ceiling = bench.race(one, two, apart(one, one), rounds=3 * bench.rounds)
    bench.two_cores("Preset `paper` on one slice, two workers", alone, shared, ceiling, least=1.6)
    large = bench.save(
        cv2.resize(bench.chest[90], (2048, 2048), interpolation=cv2.INTER_CUBIC), bench.folder / "large.nii"
    )
    flags = ("--levels", 256, "--downscale", 1, "--memory", "1GB", "--overwrite")
    cost = command("map", large, bench.folder / "out.nii", *flags)()
    bench.row("2048², 256 levels, exact, `--memory 1GB`", cost.megabytes, str(cost), most=1000, unit=" MB")


def volume(bench: Bench) -> None:
    """Volume mode on one core."""
    scaled = _unsigned(bench.chest) / np.float32(4095)
    ours = partial(whe.tone_map, spacing=bench.spacing, mode="volume", workers=1)
    ours(bench.chest[:4])
    with cores(1):
        cost, peer = bench.race(timed(lambda: ours(bench.chest)), timed(lambda: equalize_adapthist(scaled)))
    bench.row("Volume mode against scikit-image in 3-D", peer.seconds / cost.seconds, f"{cost} against {peer}", least=5)


def stages(bench: Bench) -> None:
    """Where the time of one slice goes, with ct2."""
    plane, buffers, out = bench.chest[90], Buffers(), np.empty(bench.chest.shape[1:], np.uint8)
    steps = Equaliser.of(
        Resolved.of(load_settings("ct2"), HOUNSFIELD_RANGE, plane.shape, True), plane.shape, bench.spacing
    ).way
    placed = steps.place(plane, None, buffers)
    table = steps.table_of(placed)
    named = {
        "placing and looking for a head": lambda: steps.place(plane, None, buffers),
        "counting, convolving and tabulating": lambda: steps.table_of(placed),
        "looking up": lambda: steps.look_up(placed, table, out),
    }
    with cores(1):
        costs = bench.race(*map(timed, named.values()), rounds=50 * bench.rounds)
    detail = ", ".join(f"{name} {1e3 * cost.seconds:.2f}" for name, cost in zip(named, costs, strict=True))
    bench.row("Stages of one slice with `ct2`", 1e3 * sum(cost.seconds for cost in costs), detail, unit=" ms")
