"""The same transform by way of the optional dtcwt library."""

from types import ModuleType

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.transforms.dtcwt.filter_bank import PUBLISHED_NAMES


def _dtcwt() -> ModuleType:
    try:
        import dtcwt
    except Exception as error:  # A broken binary may raise anything.
        if isinstance(error, ModuleNotFoundError) and error.name == "dtcwt":
            raise ValueError(
                "the dtcwt transform needs the dtcwt library; install the [dtcwt] extra"
            ) from None
        raise ValueError(f"the dtcwt library fails to load ({error}); reinstall the [dtcwt] extra") from error
    return dtcwt


def forward(image: Array, depth: int) -> tuple[list[Array], Array]:
    # The library would repeat the last row or column too, but with a warning.
    even = np.pad(image, [(0, size % 2) for size in image.shape], mode="edge")
    pyramid = _dtcwt().Transform2d(*PUBLISHED_NAMES).forward(even, nlevels=depth)
    levels = [np.stack((bands.real, bands.imag)).transpose(3, 0, 1, 2) for bands in pyramid.highpasses]
    return [np.ascontiguousarray(bands, np.float32) for bands in levels], pyramid.lowpass.astype(np.float32)


def inverse(levels: list[Array], low: Array, shape: tuple[int, ...]) -> Array:
    dtcwt = _dtcwt()
    highpasses = tuple(np.moveaxis(bands[:, 0] + 1j * bands[:, 1], 0, -1) for bands in levels)
    image = dtcwt.Transform2d(*PUBLISHED_NAMES).inverse(dtcwt.Pyramid(low, highpasses))
    return np.ascontiguousarray(image[: shape[0], : shape[1]], np.float32)
