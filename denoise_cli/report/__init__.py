"""One self-contained HTML page of pictures and metrics: arrays and rows in, text out."""

from denoise_cli.report.page import GENERATOR, Card, render
from denoise_cli.report.pictures import DisplayOptions, View, views

__all__ = ["GENERATOR", "Card", "DisplayOptions", "View", "render", "views"]
