"""One self-contained HTML page of pictures and metrics: arrays and rows in, text out."""

from denoise_cli.report.page import GENERATOR, Card, render
from denoise_cli.report.pictures import DisplayOptions, View, views

Look = DisplayOptions  # OLD NAME

__all__ = ["GENERATOR", "Card", "DisplayOptions", "Look", "View", "render", "views"]
