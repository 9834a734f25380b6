"""Pictures, and folders of them."""

from whe_dask.formats.description import Format, Lazy, Output

_PHOTOS, _TIFF, _STACKS, _SLICES = (f"{__name__}.{name}" for name in ("photos", "tiff", "stacks", "slices"))


def _slices(name: str, alias: str, dtypes: tuple[str, ...]) -> Output:
    return Output(
        f"{name}-slices",
        aliases=(f"{alias}-slices",),
        sink=Lazy(_SLICES, f"{name}_writer"),
        finish=Lazy(_SLICES, "write_index"),
        is_result=Lazy(_SLICES, "is_result"),
        dtypes=dtypes,
        colour=True,
        keeps_grid=False,
        slice_files=Lazy(_SLICES, f"{name}_files"),
        slice_suffix=f".{alias}",
        for_labels="png-slices",
    )


def _photo(name: str, suffixes: tuple[str, ...], signature: bytes, *outputs: Output) -> Format:
    opener = Lazy(_PHOTOS, "open_photo")
    return Format(
        name, name.upper(), suffixes, (signature,), open=opener, outputs=outputs, is_picture=True, batch_output="png"
    )


TIFF = Format(
    "tiff",
    "TIFF",
    suffixes=(".tif", ".tiff"),
    signatures=(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    contents=Lazy(_TIFF, "tiff_contents"),
    outputs=(Output("tif", (".tif", ".tiff"), ("tiff",), finish=Lazy(_TIFF, "write_tiff"), colour=True),),
    is_picture=True,
)
PNG = _photo(
    "png",
    (".png",),
    b"\x89PNG",
    Output(
        "png",
        (".png",),
        finish=Lazy(_PHOTOS, "write_png"),
        unfit=Lazy(_PHOTOS, "unfit_for_png"),
        dtypes=("uint8", "uint16"),
        colour=True,
    ),
)
JPEG = _photo("jpeg", (".jpg", ".jpeg"), b"\xff\xd8\xff")
BMP = _photo("bmp", (".bmp",), b"BM")
STACK = Format(
    "stack",
    "a folder of numbered pictures",
    claims=Lazy(f"{__name__}.names", "is_stack"),
    contents=Lazy(_STACKS, "stack_contents"),
    outputs=(
        _slices("png", "png", ("uint8", "uint16")),
        _slices("jpeg", "jpg", ("uint8",)),
    ),
    is_folder=True,
    batch_output="tif",
    is_picture=True,
)

FILE_FORMATS = (TIFF, PNG, JPEG, BMP)
FORMATS = (*FILE_FORMATS, STACK)
SUFFIXES = tuple(suffix for format in FILE_FORMATS for suffix in format.suffixes)
