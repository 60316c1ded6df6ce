"""A small head and the kinds of noise that the volume tests put on it."""

import numpy as np
from scipy import ndimage


def head(shape=(40, 56, 56), air=True):
    """Nested, rippled shells of four tissues with soft borders; without `air` they fill the volume."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) if n > 1 else [0.0] for n in shape), indexing="ij")
    radius = np.sqrt(z**2 + y**2 + x**2) * (1 + 0.06 * np.sin(7 * x) * np.cos(5 * y + 3 * z))
    shells = [(0.85 if air else 9, 90), (0.7, 40), (0.5, 60), (0.2, -130)]
    return sum(step * np.clip((edge - radius) * 25, 0, 1) for edge, step in shells).astype(np.float32)


def gaussian(clean, sigma, seed=0, blur=0):
    """`blur` is the width, or one for each axis, of the filter that correlates the noise."""
    noise = np.random.default_rng(seed).standard_normal(clean.shape)
    if np.any(blur):
        noise = ndimage.gaussian_filter(noise, blur, mode="wrap")
        noise /= noise.std()
    return (clean + sigma * noise).astype(np.float32)


def magnitude(clean, sigma, coils=1, blur=0):
    channels = [gaussian(clean * (index == 0), sigma, index, blur) for index in range(2 * coils)]
    return np.sqrt(np.square(channels).sum(axis=0))


def bump(shape):
    """Noise that is three times as strong in the middle as at the edges, as with parallel imaging."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    return 1 + 2 * np.exp(-(z**2 + y**2 + x**2) / 0.5)


def rmse(result, clean):
    return float(np.sqrt(np.mean(np.square(result - clean, dtype=float))))
