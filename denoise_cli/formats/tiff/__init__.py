"""TIFF and BigTIFF. Pages like the first make a stack; ImageJ's and OME's axes are followed."""

from denoise_cli.formats.tiff.reading import open_source, probe, read
from denoise_cli.formats.tiff.writing import FileWriter

__all__ = ["FileWriter", "open_source", "probe", "read"]
