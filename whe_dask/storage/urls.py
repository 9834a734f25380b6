"""Telling URLs from paths."""

import re


def is_http(place: str) -> bool:
    return place.lower().startswith(("http://", "https://"))


def is_url(place: str) -> bool:
    return re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", place) is not None
