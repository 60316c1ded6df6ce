"""Denoise CT, MR, thermal and ultrasound images. The names in `__all__` are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING

from denoise_cli.version import VERSION as __version__

if TYPE_CHECKING:
    from denoise_cli.engine.api import (
        ct_mixture,
        estimate_noise,
        ir_hybrid,
        laplace_map,
        mp_pca,
        nlm3d,
        pixon_diffusion,
    )
    from denoise_cli.metrics import evaluate

__all__ = [
    "__version__",
    "ct_mixture",
    "estimate_noise",
    "evaluate",
    "ir_hybrid",
    "laplace_map",
    "mp_pca",
    "nlm3d",
    "pixon_diffusion",
]


def __getattr__(name: str) -> object:
    # Imported on first use, so that `denoise --help` loads neither NumPy nor Numba.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(
        import_module("denoise_cli.metrics" if name == "evaluate" else "denoise_cli.engine.api"), name
    )


def __dir__() -> list[str]:
    return __all__
