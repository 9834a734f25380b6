"""The hint at the presets, for those who map CT without one."""

from whe_dask.runtime import log
from whe_dask.settings import Settings

CT_HINT = (
    "This is CT, which looks flat without a preset. Give --preset ct-colour to see lung, soft tissue, bone and brain "
    "in one picture, or --preset ct for the same in grey."
)
# Whoever sets only these has not chosen a picture.
_MINOR = ("strength", "mode", "dtype", "dither", "hu_offset", "region")


def hint_at_presets(settings: Settings, *values: str | None) -> None:
    """`values` are what those of each scan were found to be. It goes straight to the log, even where notes do not."""
    usual = vars(Settings())
    is_plain = all(value == usual[name] for name, value in vars(settings).items() if name not in _MINOR)
    if is_plain and any(each and each.startswith("HU") for each in values):
        log.info(CT_HINT, extra={"once": True})
