"""The windowed figures, written plainly with SciPy and scikit-image."""

import numpy as np
from scipy import ndimage
from skimage.feature import canny


def scene(shape, seed=0, sigma=12.0):
    """A noisy and a clean picture of blobs with sharp borders, roughly from 0 to 255."""
    random = np.random.default_rng(seed)
    coarse, fine = (ndimage.gaussian_filter(random.standard_normal(shape), width) for width in (4, 2))
    clean = 70 + 100 * (coarse > np.median(coarse)) + 15 * fine / fine.std()
    return clean + sigma * random.standard_normal(shape), clean


def ssim(image, reference, data_range, mask):
    def blur(values):
        return ndimage.gaussian_filter(np.where(mask, values, 0.0), 1.5, truncate=3.5, mode="constant")

    inner = np.zeros_like(mask)
    inner[(slice(5, -5),) * mask.ndim] = True
    inner &= mask
    x, y, xx, yy, xy = (
        blur(values)[inner] / blur(1.0)[inner]
        for values in (image, reference, image**2, reference**2, image * reference)
    )
    c1, c2 = (0.01 * data_range) ** 2, (0.03 * data_range) ** 2
    luminance = (2 * x * y + c1) / (x * x + y * y + c1)
    return np.mean(luminance * (2 * (xy - x * y) + c2) / (xx - x * x + yy - y * y + c2))


def epi(image, reference, mask):
    cross = ndimage.generate_binary_structure(mask.ndim, 1).astype(float)

    def laplacian(values):
        around = ndimage.correlate(np.where(mask, values, 0.0), cross, mode="constant")
        return (around - values * ndimage.correlate(mask * 1.0, cross, mode="constant"))[mask]

    return np.corrcoef(laplacian(image), laplacian(reference))[0, 1]


def fom(image, reference, data_range, mask):
    total = found_count = ideal_count = 0
    for index in np.ndindex(image.shape[:-2]):
        found, ideal = (
            canny(values[index] / data_range, 1.5, 0.1, 0.2, mask[index]) for values in (image, reference)
        )
        if ideal.any():
            total += np.sum(1 / (1 + ndimage.distance_transform_edt(~ideal)[found] ** 2 / 9))
        found_count += found.sum()
        ideal_count += ideal.sum()
    return total / max(found_count, ideal_count)
