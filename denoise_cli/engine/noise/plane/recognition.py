"""Recognise the imaging chain from the pixels, so that a file's container does not decide its result."""

from functools import cache
from weakref import WeakKeyDictionary

import numpy as np

from denoise_cli.engine import devices
from denoise_cli.engine.arrays import Array, Mask, between
from denoise_cli.engine.devices import Device
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.plane.cell_statistics import CELL, Cells
from denoise_cli.engine.noise.plane.fitting import CHROMA_SHARE, FLAT_SHARE
from denoise_cli.engine.noise.plane.power_spectrum import (
    AXIAL,
    FEWEST_FLAT,
    TEXTURED,
    flattest,
    mean_power,
    rises,
    texture_index,
)
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.transforms.dtcwt.dual_tree import DIAGONALS

_BODY_CONTRAST = 10  # Tissue stands at least this many noise deviations above air.
_RIM = 0.3  # A body in air touches less than this share of the picture's rim.
# Rises in the logarithm of power from the first level to the second, from the public CT and B-mode scans.
_WHITE = 0.28  # Within this of zero is white.
_CT_KERNELS = 1.15, 2.6  # From medium to soft.
_MAGNIFIED, _MAGNIFIED_IN_A_FAN = 3.0, 2.0  # No photograph rises so steeply.
_EVEN = 2.65  # Where noise fills a level, the median cell has under this many times the flat ones' power.
# The logarithm of speckle has a skewness of -1.14 for one look and -0.4 for six. Chance gives 0.05 here.
_LOG_SPECKLE_SKEWNESS = -0.25, -0.75  # The most for a grain of one pixel, and for a coarse grain.
_SKEWNESS_CELLS = 256
_LOPSIDED = -0.1  # In deviations. The OCT scans measure -0.19 to -0.29, and a CCD with dark pixels 0.
# By how much the steps at the edges of blocks exceed the usual step. Uncompressed pictures stay under the
# first figure, and the JPEG pictures of cameras and scanners measure 0.8 to 1.5.
_BLOCKINESS = 0.25, 0.7
_GRID_LINES = 64  # So many rows and columns are looked at.

_compressions: WeakKeyDictionary[Block, float] = WeakKeyDictionary()


def recognise(
    block: Block, cells: Cells, chroma: list[Cells], activity: Array, kind: str, expected: Device
) -> tuple[Device, str]:
    """The class of device that made a plane, and the kind of noise if that settles it; else `kind`."""
    if (expected is devices.CT or block.modality == "CT") and kind in ("auto", "correlated"):
        if block.modality == "CT":
            return devices.CT, kind
        body = body_cells(cells)
        power = mean_power(cells, flattest(activity, body, FLAT_SHARE))
        if not chroma and is_back_projected(cells, power, body):
            return devices.CT, kind
    may_be_speckle = kind in ("auto", "log-speckle") and expected is not devices.THERMAL
    is_echo = expected is devices.ULTRASOUND or block.modality == "US"
    if may_be_speckle and is_echo and is_scan_converted(block, cells):
        return devices.B_MODE, "log-speckle"
    flat = flattest(activity, cells.usable, CHROMA_SHARE)
    if chroma:
        luminance, *colours = (mean_power(own, flat) for own in (cells, *chroma))
        if is_demosaiced(luminance, np.mean(colours, axis=0)):
            return devices.CAMERA, kind
    if may_be_speckle and is_log_speckle(block, cells, flat):
        return expected if expected is devices.ULTRASOUND else devices.OCT, "log-speckle"
    if expected is devices.GENERIC and compression(block) > 0.5:
        return devices.COMPRESSED, kind
    return devices.GENERIC if expected is devices.CT else expected, kind


def body_cells(cells: Cells) -> Mask:
    """Leave out a CT slice's air, whose noise is fainter and is not what anyone wants the level of."""
    air, tissue = (quantile(cells.mean, share, cells.usable) for share in (0.02, 0.9))
    if tissue - air < _BODY_CONTRAST * quantile(cells.levels[1], 0.25, cells.usable) ** 0.5:
        return cells.usable
    return cells.usable & (cells.mean >= (air + tissue) / 2)


def is_back_projected(cells: Cells, power: Array, body: Mask) -> bool:
    """Whether an image that may be a CT slice is one. `power` is that of the body's flat cells."""
    first, second = rises(power)
    corners = np.log(power[0, AXIAL].mean() / power[0, DIAGONALS].mean())
    if corners < _WHITE / 2:  # A kernel's passband is round, and leaves little in the spectrum's corners.
        return False
    if (first < 0 and corners > _WHITE) or (first > _WHITE and second < 0.15 * first):
        return True  # Only a ramp filter leaves so little power at a coarser level.
    rim = np.concatenate((body[0], body[-1], body[:, 0], body[:, -1]))
    if rim.mean() < _RIM and (first > _WHITE or second < 0):
        return True
    # A zoomed field of view has no air around it, and in a chest even the flat cells hold anatomy.
    fine, coarse = (quantile(cells.levels[level], 0.5, body) / power[level].mean() for level in (0, 2))
    no_texture = second < 0.6 * first or (second < 1.1 * first and coarse > _EVEN)
    return _CT_KERNELS[0] < first < _CT_KERNELS[1] and fine < _EVEN and no_texture


def is_scan_converted(block: Block, cells: Cells) -> bool:
    """Whether this is a scanner's own B-mode picture, drawn with pixels much finer than its speckle."""
    finest, second = (max(quantile(level, 0.5, cells.usable), 1e-30) for level in cells.levels[:2])
    in_a_fan = block.modality == "US" or (block.valid is not None and block.valid.mean() < 0.95)
    return bool(np.log(second / finest) > (_MAGNIFIED_IN_A_FAN if in_a_fan else _MAGNIFIED))


def is_log_speckle(block: Block, cells: Cells, flat: Mask) -> bool:
    """Whether these cells have no texture, and the long dark tail that speckle has in logarithms."""
    places = np.flatnonzero(flat)
    rows, columns = np.divmod(places[:: len(places) // _SKEWNESS_CELLS + 1], flat.shape[1])
    if len(rows) < FEWEST_FLAT:
        return False
    height, width = flat.shape
    blocks = block.pixels[: height * CELL, : width * CELL].reshape(height, CELL, width, CELL)
    values = _peakedness() @ blocks[rows, :, columns].reshape(len(rows), -1).T
    values = values.astype(np.float64)
    squares = values * values
    energies = squares.mean(axis=0)
    skewness = (squares * values).mean(axis=0) / np.maximum(energies, 1e-60) ** 1.5
    # The crevices of bark or brick are dark too, and as coarse as B-mode's grain, but less skewed than it.
    coarseness = rises(mean_power(cells, flat))[0]
    if quantile(skewness) > between(coarseness, (0, 1), _LOG_SPECKLE_SKEWNESS):
        return False
    # Speckle is lopsided near its median too. A sensor's rare dark pixels skew only its far tail.
    low, middle, high = np.quantile(values / np.sqrt(energies + 1e-60), (0.16, 0.5, 0.84))
    if low + high - 2 * middle > _LOPSIDED:
        return False
    return bool(texture_index(cells, flat)[1] < TEXTURED)


@cache
def _peakedness() -> np.ndarray:
    """As a matrix: each inner pixel of a cell, less the mean of the four beside it."""
    pixels = np.eye(CELL * CELL, dtype=np.float32).reshape(CELL, CELL, -1)
    around = pixels[:-2, 1:-1] + pixels[2:, 1:-1] + pixels[1:-1, :-2] + pixels[1:-1, 2:]
    return (pixels[1:-1, 1:-1] - around / 4).reshape(-1, CELL * CELL)


def is_demosaiced(luminance: Array, chroma: Array) -> bool:
    """Whether colour differences have lost their fine noise to demosaicing or chroma subsampling.

    Independent noise in the channels has the same finest power in all planes. A camera's chroma has under
    half the luminance's, and its power rises fifteenfold or more over three levels.
    """
    finest, _, third = chroma[:3].mean(axis=1)
    is_weak = chroma[0, DIAGONALS].mean() < 0.6 * luminance[0, DIAGONALS].mean()
    return bool(is_weak and third > max(4 * finest, 1e-20))


def compression(block: Block) -> float:
    """As `_compression`, which is worked out once for a block."""
    if (known := _compressions.get(block)) is None:
        known = _compressions[block] = _compression(block)
    return known


def _compression(block: Block) -> float:
    """From 0 to 1, how plainly the picture shows the grid of 8x8 blocks that JPEG and video codecs leave.

    Quantisation empties the finest frequencies within each block, and leaves steps between the blocks.
    """
    excess = []
    for axes in ((0, 1), (1, 0)):
        some = slice(None, None, max(block.pixels.shape[axes[0]] // _GRID_LINES, 1))
        lines = block.pixels.transpose(axes)[some]
        if block.valid is not None:  # What was filled in has a grid of its own.
            lines = np.where(block.valid.transpose(axes)[some], lines, np.float32(np.nan))
        steps = abs(np.diff(lines, 3, axis=1))
        steps = steps[:, : steps.shape[1] // CELL * CELL].reshape(-1, CELL)
        with np.errstate(invalid="ignore"):
            totals = steps @ np.ones(CELL, np.float32)
        if not (known := totals > 0).all():
            steps, totals = steps.compress(known, axis=0), totals[known]
        if len(totals) < _GRID_LINES:
            return 0.0
        by_phase = CELL / totals @ steps
        excess.append((by_phase.max() - quantile(by_phase)) / len(totals))
        if excess[0] <= _BLOCKINESS[0]:
            return 0.0
    return float(np.interp(min(excess), _BLOCKINESS, (0, 1)))
