import numpy as np
from scipy import ndimage


def scene(*shape):
    """Discs and fine bars on a slope, from 40 to 220."""
    *_, y, x = np.indices(shape)
    discs = np.hypot(y % 24 - 12, x % 24 - 12) < 7
    return (60 + 0.2 * x + 80 * discs + 20 * np.sign(np.sin(x + y / 2)) * (y % 48 < 4)).astype(np.float32)


def white(shape, sigma, seed=0):
    return (sigma * np.random.default_rng(seed).standard_normal(shape)).astype(np.float32)


def grain(shape, sigma, widths):
    """Noise blurred within each slice, and its spectrum."""
    noise = ndimage.gaussian_filter(white(shape, 1), (0,) * (len(shape) - 2) + widths, mode="wrap")
    down, across = (np.exp(-((2 * np.pi * width * np.fft.fftfreq(32)) ** 2)) for width in widths)
    spectrum = np.outer(down, across)
    return noise * np.float32(sigma / noise.std()), (spectrum / spectrum.mean()).astype(np.float32)


def blurred(noisy):
    return ndimage.gaussian_filter(noisy, 1.0)


def error(result, clean):
    return float(np.sqrt(np.mean(np.square(result - clean, dtype=np.float64))))
