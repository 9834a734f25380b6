"""In memory, beside the peers."""

from functools import partial

import cv2
import numpy as np
import scipy.fft
import SimpleITK as sitk
from skimage.exposure import equalize_adapthist

import whe_dask as whe
from benchmarks.tools import Bench, Cost, apart, command, cores, timed
from whe_dask.config import load_settings
from whe_dask.method.equaliser import Equaliser
from whe_dask.method.resolving import Resolved
from whe_dask.settings import HOUNSFIELD_RANGE


def _unsigned(values: np.ndarray) -> np.ndarray:
    return (values.clip(*map(int, HOUNSFIELD_RANGE)) + 1024).astype(np.uint16)


def slices(bench: Bench) -> None:
    """On one core."""
    stack = np.concatenate([bench.chest[::8], whe.open_volume(bench.data / "dicom/abdomen").data[::2].compute()])
    stack, clahe = stack.astype(np.int16), cv2.createCLAHE(tileGridSize=(8, 8))
    unsigned = _unsigned(stack)
    narrow = (unsigned >> 4).astype(np.uint8)
    cv2.setNumThreads(1)
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    ours = partial(whe.tone_map, preset="all-in-one", workers=1)
    with cores(1):
        whole, singly, defaults, opencv, opencv_8 = bench.race(
            timed(lambda: ours(stack)),
            timed(lambda: [ours(plane) for plane in stack]),
            timed(lambda: whe.tone_map(stack, workers=1)),
            timed(lambda: [clahe.apply(plane) for plane in unsigned]),
            timed(lambda: [clahe.apply(plane) for plane in narrow]),
            rounds=3 * bench.rounds,
        )
        one, skimage, itk = bench.race(
            timed(lambda: ours(stack[12])),
            timed(lambda: equalize_adapthist(unsigned[12] / 4095)),
            timed(lambda: sitk.AdaptiveHistogramEqualization(sitk.GetImageFromArray(stack[12]))),
        )

    def compare(what: str, first: Cost, second: Cost, count: int, **target: float) -> None:
        detail = f"{1e3 * first.seconds / count:.1f} ms a slice against {1e3 * second.seconds / count:.1f} ms"
        ratio = first.seconds / second.seconds
        bench.row(what, ratio if "most" in target else 1 / ratio, detail, **target)

    compare("All-in-one, a stack: speed against OpenCV's 16-bit CLAHE", whole, opencv, len(stack), least=4)
    compare("All-in-one, a stack: speed against OpenCV's 8-bit CLAHE", whole, opencv_8, len(stack))
    compare("The defaults, a stack: speed against OpenCV's 16-bit CLAHE", defaults, opencv, len(stack), least=2.5)
    compare("All-in-one, one slice at a time: time against a stack", singly, whole, len(stack), most=1.15)
    compare("All-in-one, one slice: speed against scikit-image", one, skimage, 1)
    compare("All-in-one, one slice: speed against SimpleITK", one, itk, 1)


def exact(bench: Bench) -> None:
    """Preset paper."""
    path = bench.data / "paper/chest.png"
    plane = whe.open_volume(path).data[0].compute()
    settings = Resolved.of(load_settings("paper"), (float(plane.min()), float(plane.max())), plane.shape, True)
    occupied = np.count_nonzero(Equaliser.of(settings, plane.shape, (1, 1)).to_levels(plane, None).census())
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
    bench.row(
        "Preset `paper` on one slice, two workers",
        alone.seconds / shared.seconds,
        f"{shared} against {alone}",
        least=1.6,
    )
    bench.row("The same, as two unrelated processes", alone.seconds / ceiling.seconds, "what the machine allows")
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
    """Where the time of one slice goes, with all-in-one."""
    plane = bench.chest[90]
    steps = Equaliser.of(
        Resolved.of(load_settings("all-in-one"), HOUNSFIELD_RANGE, plane.shape, True), plane.shape, (1, 1)
    )
    levelled = steps.to_levels(plane, None)
    bins = steps.bins_of(levelled)
    ((block, layer, scale),) = steps.smoothed_blocks(levelled, bins)
    correction = steps.blank()
    named = {
        "levels": lambda: steps.bins_of(steps.to_levels(plane, None, levelled.buffers)),
        "counting": lambda: (layer.fill(0), steps.count(levelled, bins, 0, layer)),
        "convolving": lambda: steps.smooth(layer),
        "clipping": lambda: steps.clip(layer, scale, bins, block, levelled.noise),
        "looking up": lambda: (correction.fill(0), steps.look_up(layer, bins, block, levelled, correction)),
        "dithering": lambda: steps.finish(levelled, correction),
    }
    with cores(1):
        costs = bench.race(*map(timed, named.values()), rounds=50 * bench.rounds)
    detail = ", ".join(f"{name} {1e3 * cost.seconds:.2f}" for name, cost in zip(named, costs, strict=True))
    bench.row(f"Stages of one slice, {len(bins)} bins", 1e3 * sum(cost.seconds for cost in costs), detail, unit=" ms")
