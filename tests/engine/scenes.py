"""Small clean scenes, and the noise and the score that the tests share."""

import numpy as np

from denoise_cli.engine.noise.simulate import Recipe, add_noise


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def psnr(image, clean):
    return 10 * np.log10(255**2 / np.mean((image - clean) ** 2))


def scene(shape=(96, 112)):
    y, x = np.indices(shape, np.float32)
    return 80 + 0.3 * x + 70 * (np.hypot(y - 50, x - 50) < 30)


def landscape(size=256):
    """A wide range of brightness, with edges and a patch of fine texture."""
    y, x = np.indices((size, size), np.float32) * 256 / size
    discs = 60 * (np.hypot(y - 70, x - 80) < 40) - 25 * (np.hypot(y - 180, x - 170) < 30)
    weave = 20 * np.sin(1.3 * (x + y)) * ((abs(y - 200) < 30) & (abs(x - 60) < 30))
    return (40 + 0.55 * x + 0.1 * y + discs + weave).astype(np.float32)


def noisy(clean, kind, seed=0, **amount):
    return add_noise(clean, Recipe(kind, **amount), seed=seed)


def ct_noise(shape, sigma, seed=0, across=1.0):
    """Ramp-filtered and apodised, as back-projection leaves it. `across` > 1 makes horizontal streaks."""
    down, along = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
    radius = np.hypot(down, along)
    power = radius * np.exp(-((radius / 0.25) ** 2)) * (1 + (across - 1) * (down / (radius + 1e-9)) ** 4)
    field = np.fft.ifft2(np.fft.fft2(noise(shape, seed)) * np.sqrt(power)).real
    return (sigma * field / field.std()).astype(np.float32)


def body(size=256):
    """Water in air, in HU, with a bone."""
    y, x = np.indices((size, size)) - size / 2
    water, bone = np.hypot(y / 0.8, x) < 0.42 * size, np.hypot(y - 0.24 * size, x) < 0.04 * size
    return (-1000 + 1040 * water + 700 * bone).astype(np.float32)
