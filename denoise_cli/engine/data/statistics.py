"""Small statistical helpers that the estimators share."""

import numpy as np

MAD_OF_GAUSSIAN = 0.6745  # The median absolute value of a standard normal variable.


def quantile(values: np.ndarray, share: float = 0.5) -> float:
    """The order statistic at this share of a flat array; far quicker than `np.quantile` on small ones."""
    rank = min(int(share * len(values)), len(values) - 1)
    return float(np.partition(values, rank)[rank])


def mad_sigma(values: np.ndarray) -> float:
    """The deviation of zero-mean values by their median absolute value, ignoring NaN. 0 if there are none."""
    finite = values[np.isfinite(values)]
    return quantile(abs(finite)) / MAD_OF_GAUSSIAN if finite.size else 0.0


def gaussian(offsets: np.ndarray, deviation: float) -> np.ndarray:
    """Gaussian weights with a peak of 1."""
    return np.exp(-0.5 * (offsets / deviation) ** 2)
