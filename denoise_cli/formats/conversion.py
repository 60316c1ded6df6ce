"""An old name, until `batch` imports it from the package."""

from denoise_cli.formats.writing import as_picture

__all__ = ["as_picture"]
