"""One self-contained HTML page of pictures and metrics: arrays and rows in, text out."""

from denoise_cli.report.entries import Entry, common_folder, ranked, rows_to_picture
from denoise_cli.report.images import Course, DisplayOptions, Images, Plane
from denoise_cli.report.page import GENERATOR, PICTURE_BYTES, render
from denoise_cli.report.pictures import Pictures, draw

__all__ = [
    "GENERATOR",
    "PICTURE_BYTES",
    "Course",
    "DisplayOptions",
    "Entry",
    "Images",
    "Pictures",
    "Plane",
    "common_folder",
    "draw",
    "ranked",
    "render",
    "rows_to_picture",
]
