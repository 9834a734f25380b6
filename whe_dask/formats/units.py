"""Units of length, as ImageJ, OME-TIFF, OME-Zarr and NRRD spell them."""

import re
import unicodedata

_PREFIXES = {
    **{("y", "yocto"): -24, ("z", "zepto"): -21, ("a", "atto"): -18, ("f", "femto"): -15, ("p", "pico"): -12},
    **{("n", "nano"): -9, ("u", "micro"): -6, ("m", "milli"): -3, ("c", "centi"): -2, ("d", "deci"): -1, ("", ""): 0},
    **{("da", "deca"): 1, ("h", "hecto"): 2, ("k", "kilo"): 3, ("M", "mega"): 6, ("G", "giga"): 9, ("T", "tera"): 12},
    **{("P", "peta"): 15, ("E", "exa"): 18, ("Z", "zetta"): 21, ("Y", "yotta"): 24},
}
_MILLIMETRES = {
    **{f"{symbol}m": 10.0 ** (power + 3) for (symbol, _), power in _PREFIXES.items()},
    **{name + metre: 10.0 ** (power + 3) for (_, name), power in _PREFIXES.items() for metre in ("meter", "metre")},
    **{"micron": 1e-3, "angstrom": 1e-7, "a": 1e-7, "thou": 0.0254, "li": 25.4 / 12, "pt": 25.4 / 72, "yd": 914.4},
    **dict.fromkeys(("in", "inch", "inche", '"'), 25.4),
    **dict.fromkeys(("ft", "foot", "feet"), 304.8),
    **{"yard": 914.4, "mi": 1_609_344.0, "mile": 1_609_344.0, "parsec": 3.0857e19},
}


def millimetres(unit: object) -> float | None:
    """In one `unit`; None if that is no length, such as "pixel"."""
    # ImageJ writes µ as an escape; others in a wrong code page, or as the Greek letter.
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda found: chr(int(found[1], 16)), str(unit).strip()).replace("Âµ", "µ")
    # Only accents are dropped, as in ångström. Dropping an unknown letter would make metres of a garbled µm.
    text = "".join(each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each))
    text = text.replace("μ", "u")
    return _MILLIMETRES.get(text) or _MILLIMETRES.get(text.lower().removesuffix("s"))
