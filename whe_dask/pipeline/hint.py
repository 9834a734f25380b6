"""The hints at the presets, for those who map CT without one, or with an earlier one."""

from whe_dask.config import load_settings
from whe_dask.runtime import log
from whe_dask.settings import Settings

CT_HINT = (
    "This is CT, which looks flat without a preset. Give --preset ct2-colour to see lung, soft tissue, bone and brain "
    "in one picture, or --preset ct2 for the same in grey."
)
GREY_HINT = "The preset ct shades the picture, which can hide a large mass. ct2 does not."
COLOUR_HINT = "The preset ct-colour can hide a large mass, and gives solid nodules a blue rim. ct2-colour does neither."
# Whoever sets only these has not chosen a picture.
_MINOR = ("strength", "mode", "dtype", "dither", "hu_offset", "region")


def hint_at_presets(settings: Settings, *values: str | None) -> None:
    """`values` are what those of each scan were found to be. It goes straight to the log, even where notes do not."""
    if _is_like(None, settings) and any(each and each.startswith("HU") for each in values):
        log.info(CT_HINT, extra={"once": True})
    elif values and settings.brain_curve and not settings.anchors:
        for preset, hint in (("ct", GREY_HINT), ("ct-colour", COLOUR_HINT)):
            if _is_like(preset, settings):
                log.info(hint, extra={"once": True})


def _is_like(preset: str | None, settings: Settings) -> bool:
    usual = vars(load_settings(preset))
    return all(value == usual[name] for name, value in vars(settings).items() if name not in _MINOR)
