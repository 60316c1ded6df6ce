"""Read image files as `Scan`s, and write results.

    header = probe(path)
    target = plan_output(header, folder / header.path.name, Encoding())
    writer = Writer(target, Provenance("laplace-map"), streams)  # one open stream for each of target.files
    for scan in read_parts(path):
        written = writer.add(scan, denoised(scan))
    writer.finish()

An image that is too large to hold goes through `open_regions` and `RegionWriter`, a box at a time.

Every failure is a `FormatError`; its subclass `NotAnImage` means that the file is to be skipped.
Names are imported on first use, so those from `errors` and `registry` do not load NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from denoise_cli.formats.boxes import Box
    from denoise_cli.formats.errors import FormatError, NotAnImage, UnreadFormat
    from denoise_cli.formats.metadata.provenance import Provenance
    from denoise_cli.formats.output.picture import as_picture
    from denoise_cli.formats.output.quantising import quantised
    from denoise_cli.formats.output.real_values import magnitude
    from denoise_cli.formats.output.region_writing import RegionWriter, space_needed
    from denoise_cli.formats.output.target import Encoding, Target, foreign_files, plan_output
    from denoise_cli.formats.output.writing import Writer
    from denoise_cli.formats.reading import (
        MAX_PIXELS,
        MAX_STREAMED_PIXELS,
        probe,
        quick_probe,
        read,
        read_parts,
        read_stamp,
    )
    from denoise_cli.formats.regions import Regions, can_stream, open_regions, scratch_needed
    from denoise_cli.formats.registry import (
        can_hold_series,
        has_data_suffix,
        has_image_suffix,
        has_sidecar_suffix,
        is_sidecar,
        main_file,
        may_have_sidecars,
        other_half,
        split_suffix,
    )
    from denoise_cli.formats.scan import Header, Scan
    from denoise_cli.formats.series import Volume, group_volumes, join_series, stack_volume
    from denoise_cli.formats.spool import Spool, check_free_space
    from denoise_cli.formats.storage import Array
    from denoise_cli.formats.stores import is_folder, is_store
    from denoise_cli.formats.ultrasound import keep_tissue
else:

    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        light = "errors", "stores", "registry", "metadata.provenance"
        heavy = "storage", "scan", "ultrasound", "reading", "output.target", "series"
        writing = "output.real_values", "output.picture", "output.quantising", "output.writing"
        by_boxes = "spool", "regions", "output.region_writing"
        loaded = (import_module(f"{__name__}.{module}") for module in light + heavy + writing + by_boxes)
        globals()[name] = next(getattr(module, name) for module in loaded if hasattr(module, name))
        return globals()[name]


__all__ = [
    "MAX_PIXELS",
    "MAX_STREAMED_PIXELS",
    "Array",
    "Box",
    "Encoding",
    "FormatError",
    "Header",
    "NotAnImage",
    "Provenance",
    "RegionWriter",
    "Regions",
    "Scan",
    "Spool",
    "Target",
    "UnreadFormat",
    "Volume",
    "Writer",
    "as_picture",
    "can_hold_series",
    "can_stream",
    "check_free_space",
    "foreign_files",
    "group_volumes",
    "has_data_suffix",
    "has_image_suffix",
    "has_sidecar_suffix",
    "is_folder",
    "is_sidecar",
    "is_store",
    "join_series",
    "keep_tissue",
    "magnitude",
    "main_file",
    "may_have_sidecars",
    "open_regions",
    "other_half",
    "plan_output",
    "probe",
    "quantised",
    "quick_probe",
    "read",
    "read_parts",
    "read_stamp",
    "scratch_needed",
    "space_needed",
    "split_suffix",
    "stack_volume",
]
