"""What ImageJ, OME and TIFF's own tags say of spacing and values."""

from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import tifffile

from whe_dask.formats.pictures.reader import Facts
from whe_dask.formats.units import millimetres

# ImageJ's number for the calibration function c0 + c1 · stored.
_STRAIGHT_LINE = 0
_MILLIMETRES_BY_TAG = {3: 10.0, 4: 1.0, 5: 1e-3}


def calibration(tiff: Any) -> tuple[float, float]:
    """The slope and intercept with which ImageJ shows the stored values. That is how it keeps signed ones."""
    imagej = tiff.imagej_metadata or {}
    if imagej.get("cf") != _STRAIGHT_LINE:
        return 1, 0
    return float(imagej.get("c1", 1)), float(imagej.get("c0", 0))


def facts_of(tiff: Any, image: int, alone: bool) -> Facts:
    """Of the `image`-th image. A file that is not `alone` is one slice among others in a folder."""
    facts = _ome(tiff, image) if tiff.is_ome else _imagej(tiff, alone)
    inverted = tiff.pages.first.photometric == tifffile.PHOTOMETRIC.MINISWHITE
    curved = (tiff.imagej_metadata or {}).get("cf", _STRAIGHT_LINE) != _STRAIGHT_LINE
    notes = ("ImageJ's calibration is no straight line, and was not applied: the values are as stored.",) * curved
    return replace(facts, inverted=inverted, notes=notes)


def _ome(tiff: Any, image: int) -> Facts:
    described = ElementTree.fromstring(tiff.ome_metadata).findall(".//{*}Pixels")
    pixels = described[image].attrib if image < len(described) else {}
    gap, down, across = (
        abs(float(pixels.get(f"PhysicalSize{axis}", 0)))
        * (millimetres(pixels.get(f"PhysicalSize{axis}Unit", "µm")) or 0)
        for axis in "ZYX"
    )
    return Facts((down or across, across) if across else None, gap or None)


def _imagej(tiff: Any, alone: bool) -> Facts:
    """A resolution in inches without ImageJ's word for it is about printing."""
    page, imagej = tiff.pages.first, tiff.imagej_metadata or {}
    unit = millimetres(imagej["unit"]) if "unit" in imagej else _MILLIMETRES_BY_TAG.get(page.resolutionunit)
    if unit is None or not all(page.resolution):
        return Facts()
    down, deep = (millimetres(imagej[name]) if name in imagej else unit for name in ("yunit", "zunit"))
    # ImageJ leaves out the spacing of a stack when it is 1.
    gap = abs(float(imagej.get("spacing", alone and "unit" in imagej))) * (deep or 0)
    return Facts(((down or unit) / page.resolution[1], unit / page.resolution[0]), gap or None)
