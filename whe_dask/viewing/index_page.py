"""The HTML of a batch's page: a row for each case, those with findings first."""

import html
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import quote

from whe_dask.batch.check.findings import LEAK, RULES
from whe_dask.batch.reports import count_findings, count_statuses, labelled_millilitres
from whe_dask.batch.selection import LEFT_OUT
from whe_dask.checks import TintPoints
from whe_dask.display.legend import legend_element
from whe_dask.pipeline.report import Report
from whe_dask.storage import places
from whe_dask.viewing.page import fill

# The pictures of later rows are decoded only when they are scrolled to.
_ROWS_AT_ONCE = 50


def index_page(reports: list[Report], thumbnails: Mapping[str | None, str], tint: TintPoints, place: str) -> bytes:
    """For the file at `place`. `thumbnails` are elements, by the targets of the reports."""
    separator = "/" if places.is_url(reports[0].source) else os.sep
    folders = zip(*(report.source.split(separator)[:-1] for report in reports if report.role), strict=False)
    shared = "".join(names[0] + separator for names in takewhile(lambda names: len(set(names)) == 1, folders))
    cases = sorted(filter(_is_case, reports), key=_urgency)
    rows = [
        _row(each, thumbnails.get(each.target, "") if each.role else "", at < _ROWS_AT_ONCE, shared, place)
        for at, each in enumerate(cases)
    ]
    others = [_other(each, shared) for each in reports if _is_worth_a_line(each)]
    kinds = count_findings(reports)
    flagged = f"Findings in {sum(bool(each.findings) for each in cases)} of {len(cases)} cases"
    statuses = ", ".join(f"{count} {status}" for status, count in count_statuses(reports).items())
    leak = "<p id=leak>The same scan is in two sets, such as those for training and testing.</p>"
    return fill(
        "index.html",
        summary=f"{flagged}. Files: {statuses}",
        leak=leak if LEAK in kinds else "",
        kinds="".join(f'<option value="{name}">{name} ({count})</option>' for name, count in kinds.items()),
        legend=legend_element(tint),
        rows="\n".join(rows),
        others=f"<details><summary>Other files ({len(others)})</summary><table>{''.join(others)}</table></details>"
        if others
        else "",
        script=fill("index.js").decode(),
    )


def _is_case(report: Report) -> bool:
    is_taken = report.role == "scan" and report.status != "skipped"
    return is_taken or report.status == "failed" or bool(report.findings)


def _is_worth_a_line(report: Report) -> bool:
    is_unusual = report.role == "not CT" or report.status in ("skipped", "stale", "edited")
    return is_unusual and report.cause not in LEFT_OUT and not _is_case(report)


def _urgency(report: Report) -> tuple[int, ...]:
    ranks = [list(RULES).index(each.name) if each.name in RULES else len(RULES) for each in report.findings]
    return not ranks, min(ranks, default=0), report.status != "failed", not report.notes


def _name(report: Report, shared: str) -> str:
    return report.source.removeprefix(shared) + (f", series {report.series}" if report.series else "")


def _other(report: Report, shared: str) -> str:
    cause = f"Not CT, so not mapped. {report.reason}" if report.role == "not CT" else report.cause or ""
    cells = (report.status, _name(report, shared), cause.replace(shared, ""))
    return f"<tr>{''.join(f'<td>{_text(cell)}</td>' for cell in cells)}</tr>"


def _row(report: Report, images: str, is_shown_at_once: bool, shared: str, place: str) -> str:
    known, name = report.statistics or {}, _text(_name(report, shared))
    shape, spacing = known.get("shape") or report.shape, known.get("spacing") or report.spacing
    keys = {
        "kinds": " ".join(
            [*(each.name for each in report.findings), *(["failed"] if report.status == "failed" else [])]
        ),
        "noise": known.get("noise"),
        "slices": shape and shape[0],
        "gap": spacing and spacing[0],
        "labelled": labelled_millilitres(report),
    }
    facts: list[Any] = [
        shape and spacing and f"{_by(shape)} voxels of {_by(spacing)} mm",
        report.orientation,
        known.get("part"),
        keys["noise"] and f"noise {keys['noise']:g}",
        keys["labelled"] and f"{keys['labelled']:g} ml labelled",
    ]
    lines = [
        f'<p class="finding"><b>{each.name}</b> {_text(each.text.replace(shared, ""))}</p>' for each in report.findings
    ]
    if report.cause and report.status in ("failed", "edited"):
        lines.append(f'<p class="{report.status}"><b>{report.status}</b> {_text(report.cause.replace(shared, ""))}</p>')
    lines += (f"<p>{_text(each.replace(shared, ''))}</p>" for each in (", ".join(filter(None, facts)), *report.notes))
    if report.target and report.status != "failed":
        name = f'<a href="{html.escape(_address(report.target, place))}">{name}</a>'
    attributes = "".join(f' data-{key}="{value}"' for key, value in keys.items() if value is not None)
    images = images if is_shown_at_once else images.replace(' src="', ' data-src="')
    return f"<figure{attributes}><div>{images}</div><figcaption><h2>{name}</h2>{''.join(lines)}</figcaption></figure>"


def _by(numbers: Iterable[float]) -> str:
    return " × ".join(f"{number:.4g}" for number in numbers)


def _address(link: str, page: str) -> str:
    """Relative to the page, where that can be."""
    with suppress(ValueError):  # Windows has no relative path to another drive.
        if link.partition("://")[0] == page.partition("://")[0] or not any(map(places.is_url, (link, page))):
            link = os.path.relpath(link, Path(page).parent)
    return quote(os.fsencode(link.replace(os.sep, "/")), safe="/:" if places.is_url(link) else "/")


def _text(text: str) -> str:
    return html.escape(text.encode(errors="replace").decode())
