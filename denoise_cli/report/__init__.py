"""One self-contained HTML page of pictures and figures: arrays and rows in, text out."""

from denoise_cli.report.page import GENERATOR, Card, render
from denoise_cli.report.pictures import Look, View, views

__all__ = ["GENERATOR", "Card", "Look", "View", "render", "views"]
