"""Restoring patches of a measured image."""

from typing import Any

import numpy as np

from qpjax.families._inputs import table
from qpjax.families._sampling import require_positive
from qpjax.problem import QP

_BLUR_PIXELS, _NOISE, _RIDGE = 1.5, 0.02, 1e-3


def deblur(count: int, *, image: Any = None, side: int = 28, seed: int = 0) -> QP:
    """Undo a Gaussian blur and noise on random square patches, with every pixel in [0, 1].

    >>> qpjax.families.deblur(5, image=np.arange(100).reshape(10, 10), side=3).c.shape
    (5, 9)

    Args:
        image: An array or a file of grey levels. Its darkest and brightest fifths become 0 and 1.
            The default is the elevation map in Matplotlib's sample data.
    """
    require_positive(count=count, side=side)
    rng, image = (
        np.random.default_rng(seed),
        table("image", _elevations() if image is None else image),
    )
    if min(image.shape) <= side:
        raise ValueError(f"image has the shape {image.shape}, too small for side = {side}")
    low, high = np.percentile(image, [20, 80])
    if low == high:
        raise ValueError("image has no contrast: most of its pixels are equal")
    image = np.clip((image - low) / (high - low), 0, 1)
    corners = rng.integers(np.subtract(image.shape, side), size=(count, 2))
    patches = np.array([image[i : i + side, j : j + side].ravel() for i, j in corners])
    along = np.exp(-((np.subtract.outer(np.arange(side), np.arange(side)) / _BLUR_PIXELS) ** 2) / 2)
    along /= along.sum(axis=1, keepdims=True)
    blur = np.kron(along, along)
    seen = patches @ blur.T + _NOISE * rng.normal(size=patches.shape)
    Q = blur.T @ blur + _RIDGE * np.eye(side**2)
    return QP(Q, -seen @ blur, lb=0.0, ub=1.0, offset=np.sum(seen**2, axis=1) / 2)


def _elevations() -> np.ndarray:
    from matplotlib import cbook

    with np.load(str(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))) as stored:
        return stored["elevation"]
