"""The operators that whe is compared with. The two of CLAHE take 12 bits from 0 up, and give greys from 0 to 255."""

import cv2
import numpy as np
from skimage.exposure import equalize_adapthist


def opencv(image: np.ndarray, clip_limit: float = 40) -> np.ndarray:
    """For 12 bits from 0 up. Stretched to 16, as OpenCV spreads what it clips over all of them."""
    return cv2.createCLAHE(clip_limit, (8, 8)).apply(image.astype(np.uint16) << 4) / 257


def skimage(image: np.ndarray, clip_limit: float = 0.01) -> np.ndarray:
    return 255 * equalize_adapthist(image / 4095, clip_limit=clip_limit)


def twelve_bits(hu: np.ndarray) -> np.ndarray:
    return np.rint(hu).clip(-1024, 3071) + 1024


def three_windows(hu: np.ndarray) -> np.ndarray:
    """As red, green and blue from 0 to 1, which is how CT is often fed to models."""
    return np.stack([np.interp(hu, ends, (0, 1)) for ends in ((-1024, 1024), (-135, 215), (0, 80))], axis=-1)
