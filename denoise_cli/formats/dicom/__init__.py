"""DICOM images in, derived DICOM images out."""

from denoise_cli.formats.dicom.reading import probe, read
from denoise_cli.formats.dicom.residual import takes_any_slope
from denoise_cli.formats.dicom.writing import FileWriter

__all__ = ["FileWriter", "probe", "read", "takes_any_slope"]
