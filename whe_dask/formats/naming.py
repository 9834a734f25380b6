"""What the words in a name say of a scan's modality."""

import re
from pathlib import PurePath
from typing import Literal

# DICOM's modalities that do not rule out CT.
MAYBE_CT = ("", "CT", "OT", "SC")

_OTHER = re.compile(
    r"(?<![a-z])(pet|suv|mri?|t[12](w|ce|c)?|flair|stir|adc|dwi|dose|spect|iodine|cb[fv])(?![a-z]|(?<=\d)\d)",
    re.IGNORECASE,
)
_CT = re.compile(r"(?<![a-z])(n?c|ce|cb|ld)?ct[ap]?(?![a-z])", re.IGNORECASE)
_FOLDERS_HEARD = 2


def claim_of_name(place: str) -> Literal["named ct", "named other", None]:
    """The nearest name that has such a word counts. But only a file's own can speak for CT."""
    for above, name in enumerate(PurePath(place).parts[::-1][: 1 + _FOLDERS_HEARD]):
        words = re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", name)
        is_ct, is_other = _CT.search(words), _OTHER.search(words)
        if is_ct:
            return None if above or is_other else "named ct"
        if is_other:
            return "named other"
    return None
