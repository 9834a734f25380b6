"""The phantom's head. Coordinates are in millimetres from the middle of the brain, in the directions of the chest's."""

from typing import Any

import numpy as np

_AIR, _FAT, _FLUID, _WHITE, _GREY, _SCALP, _BLEED, _DIPLOE, _TABLE = -1000, -90, 6, 26, 37, 45, 68, 550, 1400
_RADII = (68, 86, 68)


def head(z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Skull, grey and white matter, ventricles and two fresh bleeds, above a neck; in HU."""

    def within(centre: tuple[float, float, float], radii: tuple[float, float, float], sway: Any = 0) -> Any:
        """On both sides of the head."""
        offsets = np.abs(x) - centre[0] - sway, y - centre[1], z - centre[2]
        return sum((offset / radius) ** 2 for offset, radius in zip(offsets, radii, strict=True)) < 1

    shell = np.sqrt((x / _RADII[0]) ** 2 + (y / _RADII[1]) ** 2 + (z / _RADII[2]) ** 2)
    values = np.full(shell.shape, _AIR, np.float32)
    neck = np.where(z < -40, np.hypot(x / 54, (y - 14) / 58), np.inf)
    for radius, value in ((1, _SCALP - 20), (0.96, _FAT), (0.86, _SCALP)):
        values[neck < radius] = value
    for front, radius, value in ((-18, 9, _AIR), (22, 13, _TABLE - 400), (22, 10.5, _DIPLOE - 250), (43, 7, _FLUID)):
        values[(z < -40) & (np.hypot(x, y - front) < radius)] = value
    layers = (1.17, _SCALP), (1.14, _FAT), (1.11, _TABLE), (1.08, _DIPLOE), (1.03, _TABLE), (1, _FLUID), (0.975, _GREY)
    for radius, value in layers:
        values[shell < radius] = value
    angle = np.arctan2(np.abs(x), y)
    folds = np.sin(23 * angle + 2.2 * np.sin(7 * angle + z / 13) + 5 * shell + (x > 0))
    values[shell < 0.79 + 0.13 * folds] = _WHITE
    values[(shell < 0.98) & (shell > 0.8) & (folds < -0.96)] = _FLUID
    values[(shell < 0.98) & (np.abs(x) < 5) & (np.abs(y) > 40)] = _GREY
    values[(shell < 0.98) & (np.abs(x) < 1.1) & (np.abs(y) > 42)] = _FLUID
    for centre, radii in (((16, -20, 0), (6, 10, 18)), ((27, -3, -2), (6, 16, 16)), ((10, 12, -2), (9, 13, 14))):
        values[within(centre, radii)] = _GREY
    values[within((4, -22, 3), (4.5, 15, 17), np.clip(-12 - y, 0, None) * 0.4)] = _FLUID
    values[within((19, 34, 2), (5, 15, 17), (y - 34) * 0.35)] = _FLUID
    values[within((0, 8, -4), (1.8, 12, 12))] = _FLUID
    values[within((41, 26, 2), (7, 9, 12)) & (x < 0)] = _BLEED
    # A crescent against the skull, on the patient's left.
    thickness = 0.11 * (1 - ((angle - 1.9) / 0.6) ** 2 - (z / 38) ** 2)
    values[(shell < 1) & (shell > 1 - thickness) & (x > 0)] = _BLEED
    return values
