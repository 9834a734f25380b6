"""How different two colours look. Colours are sRGB from 0 to 1, along the last axis."""

import numpy as np

# From linear sRGB to CIE XYZ, each as a share of the white D65.
_TO_XYZ = np.array([[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]])
_TO_XYZ /= _TO_XYZ.sum(axis=1, keepdims=True)

# What is seen in linear sRGB without one kind of cone: Machado, Oliveira and Fernandes (2009), at severity 1.
VISIONS = {
    "normal": np.eye(3),
    "deuteranopia": np.array(
        [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.011820, 0.042940, 0.968881]]
    ),
    "protanopia": np.array(
        [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]]
    ),
}
COLOUR_BLIND = ("deuteranopia", "protanopia")


def mean_colour(pixels: np.ndarray) -> np.ndarray:
    """Of a list of greys or of colours."""
    return np.broadcast_to(pixels.mean(axis=0, dtype=float), 3)


def difference(first: np.ndarray, second: np.ndarray, vision: str = "normal") -> np.ndarray:
    """CIEDE2000. About 1 can just be seen, and black differs from white by 100."""
    return _ciede2000(_lab(first, vision), _lab(second, vision))


def _lab(colours: np.ndarray, vision: str) -> np.ndarray:
    """With L*, a* and b* along the first axis."""
    colours = np.clip(colours, 0, 1)
    linear = np.where(colours > 0.04045, ((colours + 0.055) / 1.055) ** 2.4, colours / 12.92)
    xyz = np.moveaxis((linear @ VISIONS[vision].T).clip(0, 1) @ _TO_XYZ.T, -1, 0)
    x, y, z = np.where(xyz > (6 / 29) ** 3, np.cbrt(xyz), xyz * (29 / 6) ** 2 / 3 + 4 / 29)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def _ciede2000(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """After Sharma, Wu and Dalal (2005). A colour's a* and b* are one complex number, whose angle is its hue."""

    def vividness(chroma: np.ndarray) -> np.ndarray:
        return np.sqrt(chroma**7 / (chroma**7 + 25.0**7))

    stretch = 1.5 - vividness((np.hypot(*first[1:]) + np.hypot(*second[1:])) / 2) / 2
    start, end = (stretch * a + 1j * b for _, a, b in (first, second))
    turn = np.angle(end * start.conjugate())
    lightness, chroma = (first[0] + second[0]) / 2 - 50, (np.abs(start) + np.abs(end)) / 2
    hue = (np.angle(start) + turn / 2) % (2 * np.pi)
    waves = ((-0.17, 1, -30), (0.24, 2, 0), (0.32, 3, 6), (-0.20, 4, -63))
    hue_tolerance = 1 + sum(height * np.cos(times * hue + np.radians(shift)) for height, times, shift in waves)

    lighter = (second[0] - first[0]) / (1 + 0.015 * lightness**2 / np.sqrt(20 + lightness**2))
    stronger = (np.abs(end) - np.abs(start)) / (1 + 0.045 * chroma)
    turned = 2 * np.sqrt(np.abs(start * end)) * np.sin(turn / 2) / (1 + 0.015 * chroma * hue_tolerance)
    in_blue = -2 * vividness(chroma) * np.sin(np.radians(60) * np.exp(-(((np.degrees(hue) - 275) / 25) ** 2)))
    return np.asarray(np.sqrt(lighter**2 + stronger**2 + turned**2 + in_blue * stronger * turned))
