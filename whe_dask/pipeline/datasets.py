"""Finding the volumes of a dataset, and naming their targets."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

from whe_dask.errors import SourceError, WheError
from whe_dask.formats import places
from whe_dask.formats.dicom.files import File, find_files, walk
from whe_dask.formats.opening import NIFTI_SUFFIXES, dicom_contents, source_kind

_LABEL_WORDS = {"label", "labels", "mask", "masks", "msk", "seg", "segs", "segmentation", "segmentations"}
_LABEL_FOLDER = re.compile(r"labels(tr|ts|va|val)([_-].*)?|gt_segmentations|predictions?ts", re.IGNORECASE)
_BIDS_LABEL = re.compile(r"_(dseg|probseg)$|_(seg|label)-[a-z0-9]+", re.IGNORECASE)
# Files that datasets ship beside their scans, which need not be opened to know that they are none.
_NOT_SCANS = (".json", ".csv", ".tsv", ".txt", ".md", ".html", ".xml", ".pdf", ".png", ".jpg", ".jpeg", ".toml")


@dataclass(frozen=True)
class Item:
    """A volume of a dataset. `relative` is its place in the tree, and `kind` the format that it would keep."""

    source: str
    relative: PurePosixPath
    kind: str
    series: str | None = None
    files: tuple[File, ...] = ()
    # A status other than None, "skipped" or "failed", settles it without a run.
    status: str | None = None
    cause: str | None = None

    @property
    def stem(self) -> str:
        name = self.relative.name
        suffixes = (
            (".zip",) if self.kind == "dicom" else (*NIFTI_SUFFIXES, ".ome.zarr", ".zarr", ".tif", ".tiff", ".png")
        )
        return next((name[: -len(suffix)] for suffix in suffixes if name.lower().endswith(suffix)), name)

    def settled(self, status: str, cause: str) -> "Item":
        return self if self.status else dataclasses.replace(self, status=status, cause=cause)


def find_items(
    sources: places.PathLike | Iterable[places.PathLike],
    target_dir: str,
    include: Sequence[str],
    exclude: Sequence[str],
) -> list[Item]:
    """The volumes under one folder, or those of a list of paths, mirrored from the folder that they share."""

    def wanted(relative: PurePosixPath) -> bool:
        return (not include or _matches(relative, include)) and not _matches(relative, exclude)

    if isinstance(sources, str) or not isinstance(sources, Iterable):
        root = places.absolute(sources)
        if not Path(root).is_dir():
            raise SourceError(f"{root} is not a folder. Give a dataset's folder, or map one scan with `whe map`.")
        units = _units(Path(root), target_dir)
    else:
        units = _listed([places.absolute(source) for source in sources])
    return [item for unit in units if wanted(unit.relative) for item in _expanded(unit)]


def _matches(relative: PurePosixPath, patterns: Sequence[str]) -> bool:
    """A pattern may match the whole relative path, a folder above it, or one name in it."""
    names = [*map(str, (relative, *relative.parents[:-1])), *relative.parts]
    return any(pattern == name or fnmatchcase(name, pattern.rstrip("/")) for pattern in patterns for name in names)


def _kind(name: str) -> str | None:
    name = name.lower()
    if name.endswith(NIFTI_SUFFIXES):
        return "nii.gz" if name.endswith(".gz") else "nii"
    return "zarr" if name.endswith(".zarr") else "dicom" if name.endswith(".zip") else None


def _units(root: Path, target_dir: str) -> Iterator[Item]:
    """Files that are volumes, and folders that may hold DICOM series."""
    for name, subfolders, names in walk(str(root)):
        folder = Path(name)
        relative = PurePosixPath(folder.relative_to(root).as_posix())
        subfolders[:] = [each for each in subfolders if not _same(folder / each, target_dir)]
        stores = [each for each in subfolders if _kind(each) == "zarr"]
        subfolders[:] = [each for each in subfolders if each not in stores]
        headers = {each.lower().removesuffix(".gz")[:-4] for each in names if ".hdr" in each.lower()}
        loose = []
        for each in (*names, *stores):
            plain = each.lower().removesuffix(".gz")
            if (kind := _kind(each)) and not (
                plain.endswith(".img") and (plain[:-4] in headers or _is_dicom(folder / each))
            ):
                yield Item(str(folder / each), relative / each, kind)
            elif plain[:-4] not in headers and not plain.endswith(_NOT_SCANS):
                loose.append(File(str(folder / each)))
        if any(each.upper() == "DICOMDIR" for each in names):  # Such exports may spread a series over folders.
            loose += [file for each in subfolders for file in find_files(str(folder / each))]
            subfolders.clear()
        if loose:
            yield Item(name, relative, "dicom", files=tuple(loose))


def _is_dicom(path: Path) -> bool:
    try:
        return source_kind(str(path)) == "dicom"
    except WheError:
        return False


def _same(folder: Path, target_dir: str) -> bool:
    return places.contains(target_dir, str(folder)) and places.contains(str(folder), target_dir)


def _listed(sources: list[str]) -> Iterator[Item]:
    parts = [PurePosixPath(Path(source).as_posix()).parts for source in sources]
    shared = 0
    while parts and all(len(each) > shared + 1 and each[shared] == parts[0][shared] for each in parts):
        shared += 1
    for source, each in dict(zip(sources, parts, strict=True)).items():
        relative = PurePosixPath(*(part for part in each[shared:] if part != "/"))
        picture = {".png": "png", ".tif": "tif", ".tiff": "tif"}.get(relative.suffix.lower())
        yield Item(source, relative, _kind(source) or picture or "dicom")


def _expanded(unit: Item) -> list[Item]:
    """A unit of DICOM as one item a series."""
    if unit.kind != "dicom":
        return [unit]
    try:
        contents = dicom_contents(unit.source, list(unit.files))
    except WheError as error:
        return [dataclasses.replace(unit, files=()).settled("failed", str(error))]
    if not contents.stacks and not Path(unit.source).is_dir():
        return [unit.settled("skipped", "It holds no grey DICOM image.")]
    items, volumes = [], contents.candidates
    for stack in contents.stacks:
        files = tuple(dict.fromkeys(File(image.file.path, image.file.member) for image in stack.images))
        alone = len(volumes) == 1 and stack in volumes and unit.relative.name
        relative = unit.relative if alone else unit.relative / f"series-{stack.key}"
        item = Item(unit.source, relative, "dicom", stack.key, files)
        if stack not in volumes or stack.images[0].localizer:
            item = item.settled("skipped", f"Series {stack.key} is a localizer or a single image.")
        items.append(item.settled("failed", stack.problem) if stack.problem else item)
    return items


def is_label_map(item: Item) -> bool:
    """By the naming of Decathlon, nnU-Net, TotalSegmentator and BIDS, and of the many datasets like them."""
    if item.kind == "dicom":
        return False
    words = [word for word in re.split(r"[^a-z]+", item.stem.lower()) if word] or [""]
    folders = (*item.relative.parts[:-1], Path(item.source).parent.name)
    in_folder = any(folder.lower() in _LABEL_WORDS or _LABEL_FOLDER.fullmatch(folder) for folder in folders)
    return in_folder or not _LABEL_WORDS.isdisjoint((words[0], words[-1])) or bool(_BIDS_LABEL.search(item.stem))


def target_names(items: list[Item], kind: str | None) -> list[tuple[Item, PurePosixPath]]:
    """Each item with its target's place in the tree. Items that would share one fail, and none is written."""
    names = [_target_name(item, kind or item.kind) for item in items]
    live = [name for item, name in zip(items, names, strict=True) if not item.status]
    # A series whose folder must also hold other targets moves one level down.
    parents = {parent for name in live for parent in name.parents}
    names = [n / f"series-{i.series}" if i.series and n in parents else n for i, n in zip(items, names, strict=True)]
    # Regardless of case, as the file systems of macOS and Windows compare them.
    uses = Counter(str(name).casefold() for item, name in zip(items, names, strict=True) if not item.status)
    clash = "Another source would have the same target, {}. Rename or exclude one of them."
    return [
        (item.settled("failed", clash.format(name)) if uses[str(name).casefold()] > 1 else item, name)
        for item, name in zip(items, names, strict=True)
    ]


def _target_name(item: Item, kind: str) -> PurePosixPath:
    paired = ".hdr" in item.relative.name.lower() or ".img" in item.relative.name.lower()
    if kind == item.kind != "dicom" and not paired:
        return item.relative
    return item.relative.parent / (item.stem if kind == "dicom" else f"{item.stem}.{kind}")


def mask_path(pattern: str, item: Item, root: str) -> str:
    """Fill in {dir}, the folder of the source; {name}, its name without the ending; {case}, that without _0000."""
    values = {"dir": places.split(item.source)[0], "name": item.stem, "case": re.sub(r"_\d{4}$", "", item.stem)}
    path = re.sub(r"\{(dir|name|case)\}", lambda found: values[found[1]], pattern)
    return places.absolute(Path(root, path) if root else path)
