"""Find the smooth phase of complex MR data. Without it the signal is real, and its noise has no floor.

The phase of each slice and volume is its own, since motion changes it from shot to shot. It is taken from the
widest neighbourhood that the data do not contradict, which leaves the voxel itself out so that its noise does
not bias it. Where the phase changes too quickly for any neighbourhood, a voxel keeps its own phase. Its
magnitude then stays as it was, and no signal cancels.
"""

import math

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import MAD_OF_GAUSSIAN, Array
from denoise_cli.engine.filters.smoothing import gaussian_taps, local_mean, smooth
from denoise_cli.engine.quantiles import quantile

Complex = NDArray[np.complex64]

_WIDTHS = 2.2, 1.2, 0.7  # Of the Gaussian neighbourhoods, in pixels.
# A narrower estimate replaces a wider one as they differ by these many of its deviations: not at all at the
# first figure, and wholly at the second. Noise passes the first once in 80 times.
_DOUBTED, _REFUTED = 2.5, 4.0
# It does so too as far as their mean squared difference, over so many of its widths, passes this.
_POOLED_WIDTHS = 1.5
_BY_CHANCE = np.float32(1.3)
_OWN_DOUBTED, _OWN_REFUTED = 3.5, 5.0  # The same for one voxel, whose own phase brings the floor back.
# And for the energy that is left in the imaginary part, over the noise's, in a window of this side. Noise
# passes the first figure once in 500 times.
_LEFT_WINDOW = 5
_LEFT_DOUBTED, _LEFT_REFUTED = 2.0, 2.8
_LEFT_SAMPLES = 200  # Over volumes and neighbours. Their mean energy varies by 10% at most.
_LEFT_BY_CHANCE = np.float32(1.1)
_LEVEL_WIDTH = 10.0  # Pixels. The noise of a coil array changes no faster.
_CLEARLY_LESS = 0.8  # Slices lie across the first axis, unless another has under this share of its coherence.


def slice_axis(volumes: Complex) -> int:
    """The axis of a volume along which the phase is least alike. A converter may have put it anywhere."""
    coherence = np.zeros(3)
    for volume in volumes[:: len(volumes) // 8 + 1]:
        for axis in range(3):
            rows = np.moveaxis(volume, axis, 0)
            pairs = rows[1:] * rows[:-1].conj()
            coherence[axis] += abs(pairs.sum()) / (abs(pairs).sum() or 1)
    return int(np.argmin(coherence / [1, _CLEARLY_LESS, _CLEARLY_LESS]))


def smooth_phase(slices: Complex) -> Complex:
    """Numbers of modulus 1, for the slices of one volume. A voxel that is 0 counts as not measured."""
    measured = slices != 0
    if not measured.any():
        return np.ones_like(slices)
    ramp = _ramp(slices)
    values = slices * ramp.conj() / np.float32(abs(slices).max())
    phase = _direction(_around(values, _WIDTHS[0]))
    for width in _WIDTHS[1:]:
        # What is left of the phase is smoother than the phase was, so less of it cancels in the sum.
        narrower = _around(values * phase.conj(), width)
        scores = _misfit(narrower) / _deviation(narrower.imag, measured)
        energy = np.maximum(smooth(np.square(scores), gaussian_taps(_POOLED_WIDTHS * width)), _BY_CHANCE)
        phase *= _turn(narrower, np.maximum(_share(scores, _DOUBTED, _REFUTED), 1 - _BY_CHANCE / energy))
    own = values * phase.conj()
    deviation = _deviation(own.imag, measured)
    scores = _misfit(own) / deviation
    left = local_mean(np.square(own.imag / deviation), _LEFT_WINDOW)
    share = np.maximum(_share(scores, _OWN_DOUBTED, _OWN_REFUTED), _share(left, _LEFT_DOUBTED, _LEFT_REFUTED))
    return phase * _turn(own, share) * ramp


def share_of_magnitude(left: Array, measured: NDArray[np.bool_], volumes: int) -> Array:
    """How far each voxel is to move from its real part towards its magnitude, in all volumes.

    `left` is the mean square of the imaginary part over the volumes, by slice. What it holds beyond the noise
    is signal that the real part has lost. A little is made up for by as large a share of the floor.
    """
    width = max(math.sqrt(_LEFT_SAMPLES / (4 * math.pi * volumes)), _WIDTHS[1])
    left = left * measured / np.float32(left.max() or 1)
    local = _mean_around(left, measured, width)
    if not (measured := measured & (local > 0)).any():
        return np.zeros_like(left)
    # Clipping twice keeps a spot out of its own surroundings, and lets the noise differ between regions.
    noise = _mean_around(local, measured, _LEVEL_WIDTH)
    for _ in range(2):
        noise = _mean_around(np.minimum(local, _LEFT_BY_CHANCE * noise), measured, _LEVEL_WIDTH)
    excess = np.maximum(local / np.maximum(noise, np.float32(1e-30)) - _LEFT_BY_CHANCE, 0)
    return -np.expm1(-excess) * measured


def _mean_around(values: Array, measured: NDArray[np.bool_], width: float) -> Array:
    taps, weights = gaussian_taps(width), measured.astype(np.float32)
    return np.divide(
        smooth(values * weights, taps), np.maximum(smooth(weights, taps), 1e-6), dtype=np.float32
    )


def _ramp(slices: Complex) -> Complex:
    """The linear phase of an echo that is off the centre of k-space, which smoothing would cancel."""
    height, width = slices.shape[1:]
    peaks = (np.unravel_index(abs(np.fft.fft2(plane)).argmax(), plane.shape) for plane in slices)
    y, x = np.arange(height) / height, np.arange(width) / width
    waves = [np.outer(np.exp(2j * np.pi * row * y), np.exp(2j * np.pi * column * x)) for row, column in peaks]
    return np.array(waves, np.complex64)


def _around(values: Complex, width: float) -> Complex:
    """The weighted sum of each voxel's neighbours. Nothing lies beyond the edge."""
    taps = gaussian_taps(width)
    reach = len(taps) // 2
    padded = np.pad(values, ((0, 0), (reach, reach), (reach, reach)))
    real, imaginary = (
        smooth(part, taps)[:, reach:-reach, reach:-reach] for part in (padded.real, padded.imag)
    )
    return np.subtract(real + 1j * imaginary, taps[reach] ** 2 * values, dtype=np.complex64)


def _direction(values: Complex) -> Complex:
    return np.divide(values, abs(values), out=np.ones_like(values), where=abs(values) > 1e-30)


def _misfit(values: Complex) -> Array:
    """The distance from the real numbers that are 0 or more."""
    return np.hypot(values.imag, np.minimum(values.real, 0))


def _deviation(imaginary: Array, measured: NDArray[np.bool_]) -> Array:
    """Of the noise around each voxel. It is clipped first, so that a spot of signal adds little."""
    sizes = abs(imaginary) * measured
    typical = max(quantile(sizes[measured]) / MAD_OF_GAUSSIAN, 1e-12)
    mean = _mean_around(np.minimum(sizes, 2.5 * typical), measured, _LEVEL_WIDTH)
    return np.maximum(mean * np.float32(np.sqrt(np.pi / 2)), np.float32(0.1 * typical))


def _share(scores: Array, doubted: float, refuted: float) -> Array:
    return np.clip((scores - np.float32(doubted)) / np.float32(refuted - doubted), 0, 1)


def _turn(values: Complex, share: Array) -> Complex:
    """This share of the way to their direction."""
    turn, moved = np.ones_like(values), share > 0
    turn[moved] = np.exp(1j * share[moved] * np.angle(values[moved]))
    return turn
