"""Finding and decoding the pixels of a frame.

imagecodecs does the decoding: unlike GDCM it raises on damaged data instead of ending the process.
"""

import io
import math
import struct
from dataclasses import dataclass
from itertools import pairwise
from typing import IO, Any, Literal

import numpy as np
from pydicom import uid
from pydicom.pixels import convert_color_space

from whe_dask.errors import SourceError, corrupt, damaged
from whe_dask.formats.dicom.tags import Tags

# The offset and length of some bytes.
Span = tuple[int, int]

_CODECS: dict[str, str] = {
    **dict.fromkeys(uid.UncompressedTransferSyntaxes, "native"),
    **dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg8"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k"),
    uid.RLELossless: "rle",
}
# The decoder of JPEG 2000 turns the last two into RGB by itself.
COLOUR_SPACES = ("RGB", "YBR_FULL", "YBR_FULL_422", "YBR_RCT", "YBR_ICT")

_STARTS = (b"\xff\xd8", b"\xff\x4f")
_END = b"\xff\xd9"
_UNDEFINED = 0xFFFFFFFF
# RLE shrinks at most 64-fold. The others code a blank row in a few bits.
_MAX_RATIO = {"rle": 64, "jpeg8": 1024, "jpegls": 100_000, "jpeg2k": 100_000}
_AIR = -1024
_HIGHEST_HU = 3071


@dataclass(frozen=True, slots=True)
class Encoding:
    syntax: str
    shape: tuple[int, int]
    allocated: int
    stored: int
    shift: int
    signed: bool
    ct: bool
    padding: int | None
    channels: tuple[int, ...]
    # Of colours: their space, and whether they are stored plane by plane.
    space: str
    is_planar: bool

    @classmethod
    def of(cls, tags: Tags, syntax: str) -> "Encoding":
        allocated = int(tags.get("BitsAllocated"))
        stored = int(tags.get("BitsStored") or allocated)
        padding = tags.get("PixelPaddingValue")
        return cls(
            str(syntax),
            (int(tags.get("Rows")), int(tags.get("Columns"))),
            allocated,
            stored,
            max(0, min(int(tags.get("HighBit") or 0) + 1, allocated) - stored),
            bool(int(tags.get("PixelRepresentation"))),
            tags.get("Modality") == "CT",
            padding % 65536 if isinstance(padding, int) else None,
            (3,) if tags.get("SamplesPerPixel") == 3 else (),
            str(tags.get("PhotometricInterpretation")),
            tags.get("PlanarConfiguration") == 1,
        )

    @property
    def codec(self) -> str | None:
        return _CODECS.get(self.syntax)

    def lossy_method(self, data: bytes) -> str | None:
        """DICOM's name for the compression of the frame `data`, if that loses something."""
        if self.codec == "jpeg8" and self.syntax not in (uid.JPEGLossless, uid.JPEGLosslessSV1):
            return "ISO_10918_1"
        # These two allow both, so the codestream is asked: for the error allowed in the scan, and for the wavelet.
        if self.syntax == uid.JPEGLSNearLossless and data[data.find(b"\xff\xda") + 7]:
            return "ISO_14495_1"
        if self.syntax in (uid.JPEG2000, uid.HTJ2K) and not data[data.find(b"\xff\x52") + 13]:
            return "ISO_15444_1" if self.syntax == uid.JPEG2000 else "ISO_15444_15"
        return None

    @property
    def order(self) -> Literal["<", ">"]:
        return ">" if self.syntax == uid.ExplicitVRBigEndian else "<"

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(f"{'i' if self.signed else 'u'}{self.allocated // 8}")

    @property
    def is_subsampled(self) -> bool:
        """Whether two pixels share their Cb and Cr in plain pixel data."""
        return self.space == "YBR_FULL_422" and self.codec == "native"

    @property
    def nbytes(self) -> int:
        return math.prod((*self.shape, *((2,) if self.is_subsampled else self.channels))) * self.allocated // 8


def locate_frames(name: str, stream: IO[bytes], offset: int, encoding: Encoding, count: int) -> list[tuple[Span, ...]]:
    """Where each frame's bytes are, given the `offset` of the pixel data element."""
    if encoding.codec is None:
        raise SourceError(
            f"{name} is stored as {uid.UID(encoding.syntax).name}, which cannot be decoded. "
            "Export it uncompressed, or convert it with `gdcmconv --raw`."
        )
    if encoding.allocated not in (8, 16, 32) or not 0 < encoding.stored <= encoding.allocated:
        raise SourceError(f"{name} has {encoding.stored} of {encoding.allocated} bits a pixel. Export it with 8 or 16.")
    size = stream.seek(0, io.SEEK_END)
    stream.seek(offset)
    head = stream.read(12)
    if head[:4] != struct.pack(f"{encoding.order}HH", 0x7FE0, 0x10):
        raise damaged(name, "it has no integer pixel data")
    start = 12 if head[4:6] in (b"OB", b"OW", b"UN") else 8
    (length,) = struct.unpack(f"{encoding.order}I", head[start - 4 : start])
    start += offset
    if (encoding.codec == "native") == (length == _UNDEFINED):
        raise damaged(name, "its pixel data is not stored as its transfer syntax says")
    if encoding.codec == "native":
        needed, present = count * encoding.nbytes, min(length, size - start)
        # More than a row to spare means that the rows or columns in the header are wrong.
        if not needed <= present <= needed + max(1, encoding.nbytes // encoding.shape[0] - 1):
            error = corrupt if present < length else damaged
            raise error(name, f"its header claims {needed:,} bytes of pixels, but it has {present:,}")
        return [((start + frame * encoding.nbytes, encoding.nbytes),) for frame in range(count)]
    fragments = _fragments(name, stream, start, size)
    if count in (1, len(fragments)):
        firsts = list(range(min(count, len(fragments))))
    else:
        firsts = [i for i, (at, _) in enumerate(fragments) if read_spans(stream, ((at, 2),)) in _STARTS]
    frames = [tuple(fragments[a:b]) for a, b in pairwise([*firsts, len(fragments)])]
    smallest = min((sum(length for _, length in frame) for frame in frames), default=0)
    if len(frames) != count or encoding.nbytes > smallest * _MAX_RATIO[encoding.codec]:
        raise damaged(name, f"its pixel data cannot hold {count} frames of {encoding.shape}")
    return frames


def _fragments(name: str, stream: IO[bytes], at: int, size: int) -> list[Span]:
    items: list[Span] = []
    while at + 8 <= size:
        group, element, length = struct.unpack("<HHI", read_spans(stream, ((at, 8),)))
        if (group, element) == (0xFFFE, 0xE0DD):
            return items[1:]  # The first is the table of offsets.
        if (group, element) != (0xFFFE, 0xE000):
            break
        items.append((at + 8, length))
        at += 8 + length
    raise corrupt(name, "its compressed pixel data breaks off")


def read_spans(stream: IO[bytes], spans: tuple[Span, ...]) -> bytes:
    pieces = []
    for offset, length in spans:
        stream.seek(offset)
        pieces.append(stream.read(length))
    return b"".join(pieces)


def decode(data: bytes, encoding: Encoding, scaling: tuple[float, float]) -> tuple[np.ndarray, np.ndarray | None]:
    """The stored values of a frame, and where it has padding that would not look like air."""
    bits = _words(data, encoding)
    if encoding.space in ("YBR_FULL", "YBR_FULL_422"):
        return convert_color_space(bits, "YBR_FULL", "RGB"), None
    # A codestream may have fewer bits than the header says. Its own highest bit is then the sign.
    coded = _coded(data)[1] if encoding.codec in ("jpeg2k", "jpegls") else encoding.stored
    spare = encoding.allocated - min(encoding.stored, coded)
    values = bits.view(encoding.dtype)
    if spare:  # The unused bits may hold anything; shifting back extends the sign.
        shift = encoding.shift if encoding.codec in ("native", "rle") else 0
        values = (bits << (spare - shift)).view(encoding.dtype) >> spare
    return values, _bright_padding(bits, values, encoding, scaling) if encoding.ct else None


def _words(data: bytes, encoding: Encoding) -> np.ndarray:
    """The frame as unsigned words of the allocated size."""
    word = np.dtype(f"u{encoding.allocated // 8}")
    shape = (*encoding.shape, *encoding.channels)
    if encoding.codec == "native":
        words = np.frombuffer(data, word.newbyteorder(encoding.order))
        if encoding.is_subsampled:
            words = words.reshape(-1, 4)[:, [0, 2, 3, 1, 2, 3]]
        elif encoding.channels and encoding.is_planar:
            words = words.reshape(3, -1).T
        return words.reshape(shape).astype(word, copy=False)
    import imagecodecs  # Most files need none of it.

    if encoding.codec == "rle":
        return _run_lengths(data, shape, word)
    # libjpeg fills a frame that is cut short with grey, and only warns.
    if _END not in data[-16:]:
        raise ValueError("a compressed frame has no end marker")
    if _coded(data)[0] != encoding.shape:
        raise ValueError("a compressed frame is not of the size that the header says")
    # libjpeg would guess the space of the colours, which only the header knows.
    space = "RGB" if encoding.space == "RGB" else "YCBCR"
    options = {"colorspace": space, "outcolorspace": space} if encoding.channels and encoding.codec == "jpeg8" else {}
    words = getattr(imagecodecs, f"{encoding.codec}_decode")(data, **options)
    return (
        (np.moveaxis(words, 0, -1) if words.shape == (3, *encoding.shape) != shape else words)
        .reshape(shape)
        .astype(word)
    )


def _run_lengths(data: bytes, shape: tuple[int, ...], word: np.dtype[Any]) -> np.ndarray:
    """RLE has one PackBits segment for each byte of a word, the highest first, and for each colour.

    imagecodecs' own decoder for DICOM trusts the offsets, and ends the process on damaged ones.
    """
    import imagecodecs

    count, *offsets = struct.unpack("<16I", data[:64])
    words = np.zeros((math.prod(shape[2:]), math.prod(shape[:2])), word)
    if count != len(words) * word.itemsize:
        raise ValueError(f"a frame has {count} RLE segments")
    for number, (start, stop) in enumerate(pairwise([*offsets[:count], len(data)])):
        segment, own = data[start:stop], words[number // word.itemsize]
        try:
            plain = imagecodecs.packbits_decode(segment)
        except imagecodecs.PackbitsError:  # A segment of odd length is padded with a byte that is no run.
            plain = imagecodecs.packbits_decode(segment[:-1])
        if not own.size <= len(plain) <= own.size + 1:
            raise ValueError("an RLE segment is not of the size that the header says")
        own[:] = (own << 8 if word.itemsize > 1 else own) | np.frombuffer(plain, np.uint8, own.size)
    return words.T.reshape(shape)


def _coded(data: bytes) -> tuple[tuple[int, ...], int]:
    """The size and the bits of a pixel that a codestream claims, read before a decoder allocates it."""
    if data[:2] != b"\xff\xd8":
        at = data.find(b"\xff\x4f\xff\x51")
        width, height, left, top = struct.unpack(">4I", data[at + 8 : at + 24])
        return (height - top, width - left), (data[at + 42] & 0x7F) + 1
    at = 2
    while data[at : at + 1] == b"\xff":
        if data[at + 1] in (0xC0, 0xC1, 0xC2, 0xC3, 0xF7):
            return struct.unpack(">HH", data[at + 5 : at + 9]), data[at + 4]
        at += 1 if data[at + 1] == 0xFF else 2 + int.from_bytes(data[at + 2 : at + 4])
    return (), 0


def _bright_padding(
    bits: np.ndarray, values: np.ndarray, encoding: Encoding, scaling: tuple[float, float]
) -> np.ndarray | None:
    """Padding that fills a corner and is either declared, or a negative number in an unsigned word.

    The tag alone is not trusted: scanners declare values that are tissue.
    """
    for down, across in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        corner = bits[::down, ::across][:2, :2]
        word, value = int(corner[0, 0]), int(values[::down, ::across][0, 0]) * scaling[0] + scaling[1]
        wrapped = encoding.allocated == 16 and not encoding.signed and (word >= 0xF000 or word == 0x8000)
        if not (wrapped or word == encoding.padding) or value <= _AIR / 2 or (corner != word).any():
            continue
        padding = bits == word
        if wrapped and (value > _HIGHEST_HU or encoding.stored < 16):
            return padding
        if word == encoding.padding:  # Tissue may have this value too, so only runs from the edges count.
            return np.logical_and.accumulate(padding, 1) | np.logical_and.accumulate(padding[:, ::-1], 1)[:, ::-1]
    return None
