"""What `whe contrast` prints: the answer first, and the tables on request."""

from collections.abc import Iterator
from typing import Any

from whe_dask.quality.faint import DIAMETERS, USUAL_DIAMETER
from whe_dask.quality.perception import COLOUR_BLIND
from whe_dask.quality.visibility import FIGURES


def lines(found: dict[str, Any], details: bool) -> Iterator[str]:
    is_tinted = bool(found["settings"]["tint"])
    yield from _every_step(found["every_step"], is_tinted)
    if worst := found["worst_case"]:
        share = worst["colour" if is_tinted else "contrast"]
        remark = " It is reversed." if share < 0 else ""
        place = f"{worst['place']} {worst.get('counted', '')}".strip()
        yield f"Worst lesion: {worst['kind']} ({place}) keeps {share:.2f} of its window's contrast.{remark}"
    yield "1 equals the window." if details else "1 equals the window. --details prints more."
    yield _false_signs(found)
    yield from _lesions("Outlined lesions", found["lesions"])
    if found["lesions"]:
        yield f"Slices count from 0, {found['lesions'][0]['counted']}."
    if details:
        yield from _lesions("Simulated lesions", found["kinds"])
    if details or found["lesions"]:
        yield "Contrast counts brightness alone, and colour the tint too. Clarity is contrast divided by noise."
    if details:
        yield from _normal_tissue(found)


def _false_signs(found: dict[str, Any]) -> str:
    spread = (
        "too little muscle"
        if found["spread"] is None
        else f"{found['spread']:.0f} grey levels (over 10 can hide a mass)"
    )
    return f"Spread of muscle's grey: {spread}. False gas, fat as black as air: {found['false_gas']:.0f} mm²."


def _every_step(steps: dict[str, Any], is_tinted: bool) -> Iterator[str]:
    def told(cell: dict[str, Any]) -> str:
        return f"a disc of {cell['value']} HU in {cell['tissue']} keeps {cell['share']:.2f} of its best window's step."

    if not steps["worst_cell"]:
        yield "Every step: no tissue has room for three discs. Try more --slices."
        return
    yield f"Worst cell of every step: {told(steps['worst_cell'])}"
    yield f"19 in 20 steps keep at least {steps['fifth_percentile']:.2f}."
    yield from (f"With {vision}, {told(steps[vision])}" for vision in COLOUR_BLIND if is_tinted)


def _cells(*figures: float | None) -> str:
    return "".join(f"{'-' if each is None else f'{each:.2f}':>9}" for each in figures)


def _lesions(title: str, rows: list[dict[str, Any]]) -> Iterator[str]:
    if rows:
        yield from ("", f"{title:<20}{'tissue':<10}{'place':<11}" + "".join(f"{name:>9}" for name in FIGURES))
    for row in rows:
        remark = f"  {row['window'].lower()} window" if "window" in row else ""
        remark += "  (too faint in the window to compare)" if row["contrast"] is None else ""
        yield f"{row['kind']:<20}{row['tissue']:<10}{row['place']:<11}{_cells(*map(row.get, FIGURES))}{remark}"


def _normal_tissue(found: dict[str, Any]) -> Iterator[str]:
    anatomy = ", ".join(f"{name} {slope:.2f}" for name, slope in found["anatomy"].items())
    yield from ("", f"Contrast of the normal anatomy: {anatomy or '-'}")
    if found["false_rim"] is not None:
        yield f"False rim inside the skull: {found['false_rim']:.1f} grey levels"
    yield from ("", f"Below, sites is the number of places in which a lesion of {USUAL_DIAMETER} mm was tried.")
    headings = (*(f"{size} mm" for size in DIAMETERS), "noise", "sites")
    yield from ("Faint lesions", f"{'tissue':<8}" + "".join(f"{each:>9}" for each in headings))
    for name, row in found["tissues"].items():
        sites = row["sites"].get(USUAL_DIAMETER, 0)
        yield f"{name:<8}{_cells(*map(row['contrast'].get, DIAMETERS), row['noise'])}{sites:>9}"
