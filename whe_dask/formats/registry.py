"""All formats. Opening, targets, batches, previews and help texts are derived from their records."""

from whe_dask.errors import ArgumentError
from whe_dask.formats import dicom, metaimage, nifti, nrrd, pictures, zarr
from whe_dask.formats.description import Format, Output

DICOM, NIFTI, STACK, TIFF = dicom.DICOM, nifti.NIFTI, pictures.STACK, pictures.TIFF
# The first to claim a source gets it. What none recognises is tried as the last, whose files need no name or mark.
FORMATS: list[Format] = [zarr.ZARR, nifti.NIFTI, nrrd.NRRD, metaimage.METAIMAGE, *pictures.FORMATS, dicom.DICOM]

# Formats that are not read, by how their names end, so that they can be named in a refusal.
UNREAD = {
    suffix: title
    for title, suffixes in {
        "FreeSurfer MGH": ".mgh .mgz",
        "MINC": ".mnc .mnc.gz",
        "HDF5": ".h5 .hdf5 .hdf .nxs .ims",
        "NumPy": ".npy .npz",
        "MATLAB": ".mat",
        "PyTorch": ".pt .pth",
        "VTK": ".vtk .vti",
        "GIPL": ".gipl .gipl.gz",
        "MRC": ".mrc .rec",
        "Philips PAR/REC": ".par",
        "AFNI": ".brik .brik.gz .head",
        "Scanco": ".isq .aim",
        "Zeiss": ".txm .txrm .czi .lsm",
        "VGStudio": ".vgi .vol",
        "Amira": ".am",
        "a 3D Slicer scene": ".mrb",
        "voxels without a header": ".raw .raw.gz .zraw",
        "a picture of another type": ".gif .webp .jp2 .j2k .jxl .heic .avif .exr .pgm .ppm",
    }.items()
    for suffix in suffixes.split()
}


def register(format: Format) -> None:
    FORMATS.insert(0, format)


def is_extended() -> bool:
    """Whether this process has registered formats of its own."""
    return FORMATS[0] is not zarr.ZARR


def outputs() -> list[Output]:
    return [output for format in FORMATS for output in format.outputs]


def target_suffixes() -> list[str]:
    return [suffix for output in outputs() for suffix in output.suffixes]


def source_titles() -> str:
    return ", ".join(format.title for format in FORMATS)


def format_named(name: str) -> Format | None:
    return next((format for format in FORMATS if format.name == name), None)


def format_by_suffix(place: str) -> Format | None:
    return next((format for format in FORMATS if place.lower().endswith(format.suffixes)), None)


def unread_title(place: str) -> str | None:
    return next((title for suffix, title in UNREAD.items() if place.lower().endswith(suffix)), None)


def output_by_suffix(place: str) -> Output | None:
    return next((output for output in outputs() if place.lower().endswith(output.suffixes)), None)


def outputs_named(name: str) -> list[Output]:
    """An alias may stand for several; the first is its default."""
    plain = str(name).lower().lstrip(".")
    if found := [output for output in outputs() if plain in (output.name, *output.aliases)]:
        return found
    raise ArgumentError(f"format is {name!r}, but it must be one of {', '.join(each.name for each in outputs())}.")


def stem(name: str) -> str:
    """`name` without the ending of a format."""
    name = name[: -len(".zip")] if name.lower().endswith(".zip") else name
    lower = name.lower()
    endings = [suffix for format in FORMATS for suffix in format.suffixes if lower.endswith(suffix)]
    return name[: len(name) - max(map(len, endings), default=0)]
