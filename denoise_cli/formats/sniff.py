"""Old names, until `batch` uses the registry."""

from denoise_cli.formats.registry import other_half
from denoise_cli.formats.registry import recognise as sniff

__all__ = ["other_half", "sniff"]
