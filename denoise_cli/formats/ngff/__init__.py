"""OME-Zarr 0.4 and 0.5 (ngff.openmicroscopy.org). The zarr library codes the chunks, and is optional."""

from denoise_cli.formats.ngff.reading import open_source, probe, read
from denoise_cli.formats.ngff.writing import FileWriter, is_our_output

__all__ = ["FileWriter", "is_our_output", "open_source", "probe", "read"]
