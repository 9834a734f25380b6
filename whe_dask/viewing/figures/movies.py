"""Writing frames as GIF, WebP or MP4. One frame is in memory at a time."""

from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import IO, Any

import numpy as np
from PIL import GifImagePlugin, Image

from whe_dask.errors import ArgumentError

# Given an open file, frames of red, green and blue, their number, and how many go to a second.
Writer = Callable[[IO[bytes], Iterator[np.ndarray], int, float], None]

# FFmpeg's numbers for BT.601 and for the range of video, which is how it converts from RGB. Browsers need to be told.
_BT_601, _VIDEO_RANGE = 6, 1


def check_can_write(suffix: str) -> None:
    if suffix == ".mp4" and find_spec("av") is None:
        raise ArgumentError('.mp4 needs PyAV. Run `pip install ".[movie]"` in the clone, or write .webp or .gif.')


def _write_gif(file: IO[bytes], frames: Iterator[np.ndarray], count: int, rate: float) -> None:
    """Pillow's `save` would keep all frames. Each has a palette of its own."""
    for number, frame in enumerate(frames):
        image = Image.fromarray(frame).quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        if number == 0:
            file.writelines(GifImagePlugin.getheader(image.copy(), info={"loop": 0})[0])
        file.writelines(GifImagePlugin.getdata(image, duration=1000 / rate, include_color_table=True))
    file.write(b";")


class _Sequence(Image.Image):
    """Frames as one image, as Pillow's readers of animations give them. It can only be read forwards."""

    def __init__(self, frames: Iterator[np.ndarray], count: int) -> None:
        super().__init__()
        self._frames, self._at, self.n_frames = frames, -1, count
        self.seek(0)

    def seek(self, frame: int) -> None:
        while self._at < frame:
            image, self._at = Image.fromarray(next(self._frames)), self._at + 1
            self.im, self._mode, self._size = image.im, image.mode, image.size

    def tell(self) -> int:
        return self._at


def _write_webp(file: IO[bytes], frames: Iterator[np.ndarray], count: int, rate: float) -> None:
    _Sequence(frames, count).save(file, "WEBP", save_all=True, duration=1000 / rate, quality=85, method=0)


def _write_mp4(file: IO[bytes], frames: Iterator[np.ndarray], count: int, rate: float) -> None:
    """H.264 in 4:2:0, with its index at the start: what every browser plays."""
    from fractions import Fraction

    import av

    with av.open(file.name, "w", "mp4", options={"movflags": "+faststart"}) as movie:
        options = {"crf": "16", "preset": "veryfast"}
        stream: Any = movie.add_stream("libx264", Fraction(rate).limit_denominator(1000), options=options)
        codec = stream.codec_context
        codec.pix_fmt, codec.colorspace, codec.color_range = "yuv420p", _BT_601, _VIDEO_RANGE
        for number, frame in enumerate(frames):
            if number == 0:
                codec.height, codec.width = frame.shape[:2]
            movie.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        movie.mux(stream.encode(None))


WRITERS: dict[str, Writer] = {".gif": _write_gif, ".webp": _write_webp, ".mp4": _write_mp4}
