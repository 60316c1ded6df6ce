"""AVI, MP4, MOV and MKV, through PyAV. The frames are an axis of time, and are written without loss."""

from denoise_cli.formats.video.reading import open_source, probe, read
from denoise_cli.formats.video.writing import FileWriter

__all__ = ["FileWriter", "open_source", "probe", "read"]
