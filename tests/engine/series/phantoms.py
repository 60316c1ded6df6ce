"""Series whose truth is known."""

import numpy as np
from scipy import ndimage


def texture(shape, seed, width=1.0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), width)
    return field / field.std()


def functional(volumes, shape=(12, 24, 24)):
    """Textured tissue with two slow patterns of activity."""
    phase = np.linspace(0, 1, volumes).reshape(-1, *[1] * len(shape))
    activity = 12 * texture(shape, 2, 2) * np.sin(7 * phase) + 8 * texture(shape, 3, 2) * np.cos(11 * phase)
    return (500 + 60 * texture(shape, 1) + activity).astype(np.float32)


def with_noise(clean, sigma=10.0, seed=0):
    return (clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape)).astype(np.float32)


def rmse(result, clean):
    return float(np.sqrt(np.mean(np.square(result - clean, dtype=float))))


def diffusion(directions=30, shape=(12, 28, 28)):
    """A curved bundle, a straight one and fluid in grey matter at b = 1000; also the design matrix."""
    z, y, x = np.indices(shape) - np.reshape(shape, (3, 1, 1, 1)) / 2
    radius = np.hypot(y + 12, x + 12)
    curved, straight = abs(radius - 13) < 3, (abs(y - 8) < 2) & (abs(z) < 4)
    along = np.where(
        straight, np.reshape([0, 0, 1.0], (3, 1, 1, 1)), [0 * z, x + 12, -y - 12] / (radius + 1e-9)
    )
    excess = np.where(curved | straight, 1.2 + 0.15 * texture(shape, 4), 0.15)
    across = np.where(curved | straight, 0.35, np.where(np.hypot(y + 8, x - 8) < 4, 2.5, 0.8))
    gradients = np.random.default_rng(5).standard_normal((directions, 3))
    gradients = np.r_[np.zeros((3, 3)), gradients / np.linalg.norm(gradients, axis=1, keepdims=True)]
    decay = np.multiply.outer((gradients**2).sum(1), across) + excess * np.tensordot(gradients, along, 1) ** 2
    design = np.c_[np.ones(len(gradients)), -(gradients[:, :, None] * gradients[:, None]).reshape(-1, 9)]
    return ((200 + 15 * texture(shape, 6)) * np.exp(-decay)).astype(np.float32), design


def fa_and_md(series, design):
    logs = np.log(np.maximum(series, 1)).reshape(len(series), -1)
    values = np.linalg.eigvalsh((np.linalg.pinv(design) @ logs)[1:].T.reshape(-1, 3, 3))
    return np.sqrt(1.5 * values.var(axis=1) / np.mean(values**2, axis=1)), values.mean(axis=1)


def magnitude(clean, sigma=10.0):
    return np.hypot(with_noise(clean, sigma, 1), with_noise(0 * clean, sigma, 2))


def block_design(denoise, volumes, corners=((4, 4, 4), (5, 15, 6), (3, 5, 17), (6, 16, 15))):
    """The share kept of an effect of one deviation in 27 voxels, and the share found beside them."""
    noisy = with_noise(functional(volumes))
    course, active = np.where(np.arange(volumes) // 5 % 2, 1, -1), np.zeros(noisy.shape[1:], bool)
    for z, y, x in corners:
        active[z : z + 3, y : y + 3, x : x + 3] = True
    change = denoise(noisy + 10 * np.multiply.outer(course, active).astype(np.float32)) - denoise(noisy)
    effect = np.tensordot(course, change, 1) / volumes / 10
    return effect[active].mean(), effect[ndimage.binary_dilation(active) & ~active].mean()
