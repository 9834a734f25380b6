"""A seeded generator of valid NRRD and MetaImage files, written as other programs write them."""

import bz2
import gzip
import zlib

import numpy as np
from scipy.spatial.transform import Rotation

NRRD_TYPES = {
    "short": "i2",
    "signed short int": "i2",
    "uint16": "u2",
    "unsigned char": "u1",
    "int": "i4",
    "float": "f4",
}
SPACES = (
    "left-posterior-superior",
    "LPS",
    "RAS",
    "right-anterior-superior",
    "LAS",
    "left-anterior-superior",
    "scanner-xyz",
)
MET_TYPES = {"MET_SHORT": "i2", "MET_USHORT": "u2", "MET_UCHAR": "u1", "MET_INT": "i4", "MET_DOUBLE": "f8"}


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _geometry(rng, count):
    angle = rng.uniform(-0.5, 0.5)
    turn = np.eye(count)
    turn[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    if count > 2:
        turn[:3, :3] = Rotation.random(rng=rng).as_matrix()
    return _pick(rng, turn, np.eye(count)), rng.uniform(0.4, 3, count).round(3), rng.uniform(-200, 200, count).round(2)


def _words(values):
    return " ".join(map(repr, np.ravel(values).tolist()))


def nrrd(rng, folder):
    """Returns the header's path."""
    count, listed = _pick(rng, 2, 3, 3, 3, 4), None
    sizes, (turn, spacing, origin) = rng.integers(4, 9, count).tolist(), _geometry(rng, count)
    if count < 4 and rng.random() < 0.25:
        listed = _pick(rng, 0, count)

    def per_axis(items, other):
        return " ".join(map(str, items if listed is None else [*items[:listed], other, *items[listed:]]))

    def vector(values):
        return "(" + _pick(rng, ",", ", ", " , ").join(map(repr, values.tolist())) + ")"

    name, encoding = (
        _pick(rng, *NRRD_TYPES),
        _pick(rng, "raw", "raw", "gzip", "gz", "GZIP", "bzip2", "ascii", "text", "hex"),
    )
    endian = _pick(rng, "little", "big")
    fields = [("type", name), ("dimension", count + (listed is not None)), ("sizes", per_axis(sizes, 3))]
    if rng.random() < 0.75:
        named = count == 3 and rng.random() < 0.8
        fields.append(("space", _pick(rng, *SPACES)) if named else ("space dimension", count))
        fields.append(("space directions", per_axis([vector(each) for each in turn * spacing[:, None]], "none")))
        fields += [("space origin", vector(origin))] if rng.random() < 0.8 else []
        fields += [("space units", " ".join([_pick(rng, '"mm"', '"microns"', '"µm"')] * count))] * (rng.random() < 0.3)
    elif rng.random() < 0.8:
        fields.append(("spacings", per_axis(spacing.tolist(), "nan")))
        if rng.random() < 0.5:
            fields.append((_pick(rng, "axis mins", "axismins"), per_axis(origin.tolist(), "nan")))
            fields += [(_pick(rng, "centers", "centerings"), per_axis([_pick(rng, "cell", "node")] * count, "???"))] * (
                rng.random() < 0.6
            )
    if listed is not None or rng.random() < 0.5:
        fields.append(("kinds", per_axis([_pick(rng, "domain", "space")] * count, "list")))
    fields += [("endian", endian), ("encoding", encoding)]
    values = rng.integers(0, 250, np.prod(sizes) * (1 if listed is None else 3))
    content, encoding = (
        values.astype(("<" if endian == "little" else ">") + NRRD_TYPES[name]).tobytes(),
        encoding.lower(),
    )
    if encoding in ("raw", "gzip", "gz") and (skip := _pick(rng, 0, 0, 0, 11, -1)):
        content = b"eleven byte" + content
        fields.append((_pick(rng, "byte skip", "byteskip"), skip))
    content = {
        "raw": lambda: content,
        "bzip2": lambda: bz2.compress(content),
        "hex": lambda: content.hex("\n", 35).encode(),
        **dict.fromkeys(("gz", "gzip"), lambda: gzip.compress(content)),
        **dict.fromkeys(("ascii", "text"), lambda: _pick(rng, " ", "\n").join(map(str, values)).encode()),
    }[encoding]()
    if not any(value == -1 for _, value in fields):
        content += _pick(rng, b"", b"", b"\n", bytes(300) if encoding == "raw" else b"\n")
    if rng.random() < 0.2:
        content = b"a line\nanother\n" + content
        fields.append((_pick(rng, "line skip", "lineskip"), 2))
    spell = _pick(rng, str, str, str.upper, str.title)
    lines = [
        "NRRD0005",
        "# made up",
        *(f"{spell(name)}: {value}" for name, value in fields),
        "space:=a key",
        "note:=a: b",
    ]
    end, is_detached = _pick(rng, "\n", "\n", "\r\n"), rng.random() < 0.4
    lines.append(f"{_pick(rng, 'data file', 'datafile')}: a b.dat" if is_detached else "")
    path = folder / ("a.nhdr" if is_detached else "a.nrrd")
    path.write_bytes((end.join(lines) + end).encode(_pick(rng, "utf-8", "latin-1")) + (b"" if is_detached else content))
    (folder / "a b.dat").write_bytes(content)
    return path


def metaimage(rng, folder):
    """Returns the header's path."""
    count, name, is_big = _pick(rng, 2, 3, 3, 3, 4), _pick(rng, *MET_TYPES), rng.random() < 0.4
    sizes, (turn, spacing, origin) = rng.integers(4, 9, count), _geometry(rng, count)
    fields = [("ObjectType", "Image")] * (rng.random() < 0.8) + [("NDims", count), ("DimSize", _words(sizes))]
    for names, values in (
        (("TransformMatrix", "Rotation", "Orientation"), turn),
        (("Offset", "Position", "Origin"), origin),
        (("ElementSpacing", "ElementSize"), [*spacing, 5][: count + (rng.random() < 0.2)]),
    ):
        fields += [(_pick(rng, *names), _words(values))] * (rng.random() < 0.7)
    fields.append(
        (_pick(rng, "BinaryDataByteOrderMSB", "ElementByteOrderMSB"), _pick(rng, is_big, str(is_big).lower()))
    )
    values, encoding = rng.integers(0, 250, sizes[::-1]), _pick(rng, "raw", "raw", "zlib", "text")
    content, where = (
        values.astype((">" if is_big and encoding != "text" else "<") + MET_TYPES[name]).tobytes(),
        _pick(rng, "LOCAL", "a.raw"),
    )
    if encoding == "zlib":
        content = zlib.compress(content)
        fields += [("CompressedData", True), ("CompressedDataSize", len(content))]
    elif encoding == "text":
        content, fields = (_words(values) + " \n").encode(), [*fields[:-1], ("BinaryData", False)]
    elif where != "LOCAL" and (skip := _pick(rng, 0, 11, -1)):
        content, fields = b"eleven byte" + content, [*fields, ("HeaderSize", skip)]
    elif where != "LOCAL" and count == 3:
        where = _pick(
            rng, f"s%02d.raw 1 {sizes[2]} 1", "LIST\n" + "\n".join(f"s{z + 1:02d}.raw" for z in range(sizes[2]))
        )
        for z, piece in enumerate(np.split(np.frombuffer(content, "u1"), sizes[2]), 1):
            (folder / f"s{z:02d}.raw").write_bytes(piece.tobytes())
    else:
        content += _pick(rng, b"", bytes(300))
    fields += [("AnatomicalOrientation", "RAI"[:count] + "?" * (count - 3))] * (rng.random() < 0.3)
    fields += [("ElementType", name), ("ElementDataFile", where)]
    equals, end = _pick(rng, " = ", " = ", "=", "  =\t", " : "), _pick(rng, "\n", "\n", "\r\n")
    path = folder / ("a.mha" if where == "LOCAL" else "a.mhd")
    head = "".join(f"{name}{equals}{value}{end}" for name, value in fields).encode()
    path.write_bytes(head + (content if where == "LOCAL" else b""))
    (folder / "a.raw").write_bytes(content)
    return path
