"""The shapes of small findings: blurred points between pixels, and short thin lines at every angle."""

import math
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from denoise_cli.engine.arrays import Array

RADIUS = {2: 6, 3: 3}  # Of a template, by the number of dimensions.
_ANGLES = 12
_SHARPEST = 0.2  # A Gaussian this narrow is a single pixel.


class Templates(NamedTuple):
    """Each row of `shapes` has a peak of 1, and a value for each row of `offsets`.

    Points come first, and the very first is one pixel.
    """

    offsets: np.ndarray
    shapes: Array
    is_point: np.ndarray
    norms: Array


@cache
def templates(ndim: int) -> Templates:
    steps = range(-RADIUS[ndim], RADIUS[ndim] + 1)
    offsets = np.array(list(product(steps, repeat=ndim)))

    def gaussian(
        across: float, along: float = 0, axis: np.ndarray | None = None, centre: ArrayLike = 0
    ) -> Array:
        """An ellipsoid of revolution, with these deviations in pixels."""
        places = offsets - np.asarray(centre)
        exponent = np.square(places).sum(axis=1) / across**2
        if axis is not None:
            exponent += (places @ axis) ** 2 / (axis @ axis) * (along**-2 - across**-2)
        shape = np.exp((exponent.min() - exponent) / 2)
        return np.where(shape > 0.01, shape, 0)

    points = [gaussian(width) for width in (_SHARPEST, 1.0, 1.5)]
    points += [gaussian(0.6, centre=centre) for centre in product((0, -0.5, 0.5), repeat=ndim)]
    lines = []
    if ndim == 2:
        for index in range(_ANGLES):
            sine, cosine = math.sin(math.pi * index / _ANGLES), math.cos(math.pi * index / _ANGLES)
            axis, normal = np.array([sine, cosine]), np.array([cosine, -sine])
            lines += [gaussian(0.5, 3.5, axis, shift * normal) for shift in (0, -0.5, 0.5)]
            lines.append(gaussian(1.0, 3.5, axis) if index % 2 else gaussian(0.5, 1.6, axis))
    else:
        # A point within one thick slice.
        points += [gaussian(width, _SHARPEST, axis) for width in (0.7, 1.3) for axis in np.eye(3)]
        for axis in map(np.array, product(range(-2, 3), repeat=3)):
            if tuple(axis) > (0, 0, 0) and math.gcd(*axis) == 1 and axis @ axis < 9:
                lines.append(gaussian(0.55, 2.5, axis))
                if axis @ axis <= 3:
                    lines += [gaussian(0.9, 2.5, axis), gaussian(2.0, 0.5, axis)]  # A vessel and a sheet.
    shapes = np.array(points + lines, np.float32)
    return Templates(offsets, shapes, np.arange(len(shapes)) < len(points), np.linalg.norm(shapes, axis=1))
