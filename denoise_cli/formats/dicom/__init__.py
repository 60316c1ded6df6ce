"""DICOM images in, derived DICOM images out."""

from denoise_cli.formats.dicom.reading import probe, read
from denoise_cli.formats.dicom.writing import Sink

__all__ = ["Sink", "probe", "read"]
