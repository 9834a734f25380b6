"""A batch's page of thumbnails and failures."""

import base64
import html
import io
import os
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from whe_dask.errors import WheError
from whe_dask.formats import places
from whe_dask.formats.opening import open_source
from whe_dask.pipeline.batch import process_many
from whe_dask.pipeline.report import Report, batch_summary
from whe_dask.quality.cuts import View
from whe_dask.quality.pairs import Pair, check_output, write_output
from whe_dask.quality.viewer import fill
from whe_dask.runtime import log

_THUMBNAIL = 224
_TITLE = b"<title>whe batch</title>"


def process_with_index(
    sources: places.PathLike, target_dir: places.PathLike, output: str, **options: Any
) -> list[Report]:
    """`process_many`, then the page `output`; if that is empty, index.html among the results."""
    place = places.absolute(output or f"{places.absolute(target_dir)}/index.html")
    ours = not places.is_url(place) and Path(place).is_file() and _TITLE in (places.read(place) or b"")
    check_output(place, (".html",), [], ours or options.get("overwrite", False))
    reports = process_many(sources, target_dir, **options)
    if not options.get("dry_run"):
        write_index(reports, place)
        log.info("Index page: %s", place)
    return reports


def write_index(reports: list[Report], place: str) -> None:
    folders = zip(*(Path(report.source).parent.parts for report in reports), strict=False)
    shared = str(Path(*(names[0] for names in takewhile(lambda names: len(set(names)) == 1, folders))))
    rows, figures = [], []
    for report in sorted(reports, key=lambda report: report.status != "failed"):
        name = report.source.removeprefix(shared + os.sep) + (f", series {report.series}" if report.series else "")
        status, cause = report.status, report.cause
        if status in ("done", "unchanged") and report.target:
            try:
                image = f'<img alt="" src="data:image/jpeg;base64,{_thumbnail(report.target)}">'
                figures.append(f"<figure>{image}<figcaption>{_text(name)}</figcaption></figure>")
                continue
            except WheError as error:
                status, cause = "failed", str(error)
        cells = "".join(
            f"<td>{_text(cell)}</td>" for cell in (status, name, (cause or "").replace(shared + os.sep, ""))
        )
        rows.append(f'<tr class="{status}">{cells}</tr>')
    summary = ", ".join(f"{count} {status}" for status, count in batch_summary(reports)["counts"].items())
    write_output(place, fill("index.html", summary=summary, rows="\n".join(rows), figures="\n".join(figures)))


def _text(text: str) -> str:
    return html.escape(text.encode(errors="replace").decode())


def _thumbnail(target: str) -> str:
    result = open_source(target)
    view = View.of(Pair(result, result))
    axis = view.order.index(0)
    pick = tuple(np.array([n // 2]) if each == axis else np.arange(n) for each, n in enumerate(view.shape))
    values, greys = view.read([pick])
    grey = greys[0]
    if view.pair.recorded_white is None:  # Converted, not mapped.
        unit, windows = view.windows(values)
        black, white = windows["Soft tissue" if unit else "Full range"]
        grey = np.nan_to_num(255 * (values[0].astype(float) - black) / (white - black)).clip(0, 255).astype(np.uint8)
    image = Image.fromarray(np.ascontiguousarray(grey.squeeze(axis)))
    size = np.linalg.norm(view.steps(axis), axis=0) * image.size
    width, height = np.ceil(size * _THUMBNAIL / size.max()).astype(int)
    content = io.BytesIO()
    image.resize((width, height), Image.Resampling.BICUBIC).save(content, "JPEG", quality=80)
    return base64.b64encode(content.getvalue()).decode()
