"""Between the sizes and the affine in a volume's header, which list x first, and a `Header`."""

from collections.abc import Sequence

import numpy as np

from denoise_cli.formats.registry import FORMATS
from denoise_cli.formats.scan import Geometry, Header
from denoise_cli.formats.storage import Array

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # It is its own inverse.


def spatial_axes(sizes: Sequence[int]) -> list[int]:
    """Of x, y and z, those longer than one; but two always stay, so a single coronal slice is x and z."""
    long = [axis for axis, size in enumerate(sizes[:3]) if size != 1]
    return long if len(long) == 3 else sorted([*long, *(axis for axis in (0, 1) if axis not in long)][:2])


def geometry_of(affine: Array, spatial: Sequence[int]) -> Geometry | None:
    """From an affine to LPS in mm, and the axes that stay. None if it does not place the voxels."""
    if not np.isfinite(affine).all():
        return None
    steps = affine[:3, [*spatial, *(axis for axis in range(3) if axis not in spatial)]].T.astype(float)
    if len(spatial) == 2 and not steps[2].any():  # A plane need not state a thickness.
        normal = np.cross(steps[0], steps[1])
        steps[2] = normal / (np.linalg.norm(normal) or 1)
    if not np.linalg.det(steps):
        return None
    return Geometry(*((float(x), float(y), float(z)) for x, y, z in (affine[:3, 3], *steps)))


def stored_sizes(header: Header) -> list[int]:
    """The sizes that an image from another format is written with, x first."""
    sizes = list(header.shape[::-1])
    # The pages of a plain stack become slices. Images that are known not to be slices go along a fourth axis.
    not_slices = header.series or FORMATS[header.format].affine or set(header.axes[:-2]) - {"stack"}
    if header.spatial_ndim == 2 and (header.geometry or (len(sizes) > 2 and not_slices)):
        sizes.insert(2, 1)
    return sizes
