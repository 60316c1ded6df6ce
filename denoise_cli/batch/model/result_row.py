"""One input's row, and the CSV's text."""

import csv
import io
import math
from collections.abc import Iterable
from typing import NamedTuple

from denoise_cli.batch.system.text import valid_unicode

METRICS = ("psnr", "ssim", "epi", "coc", "fom", "rmse", "snr")
OK, FAILED, SKIPPED = "ok", "failed", "skipped"
FOLDER_CSV = "metrics.csv"

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Row(NamedTuple):
    """The CSV's columns. Figures are held as written, so that a row survives any number of reruns."""

    input: str
    output: str = ""
    method: str = ""
    preset: str = ""
    status: str = OK
    compared_to: str = ""
    psnr: str = ""
    ssim: str = ""
    epi: str = ""
    coc: str = ""
    fom: str = ""
    rmse: str = ""
    snr: str = ""
    data_range: str = ""
    sigma: str = ""
    seconds: str = ""
    message: str = ""


def figure(value: float | None) -> str:
    """Six significant digits; empty where the figure is undefined."""
    return "" if value is None or math.isnan(value) else f"{value + 0.0:.6g}"


def path_cell(path: str) -> str:
    return valid_unicode("./" + path if path.startswith(_FORMULA_STARTS) else path)


def csv_text(rows: Iterable[Row]) -> str:
    text = io.StringIO()
    plain = csv.writer(text, lineterminator="\n")
    quoted = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    plain.writerow(Row._fields)
    for source, output, *middle, message in rows:
        message = valid_unicode("'" + message if message.startswith(_FORMULA_STARTS) else message)
        # Before Python 3.13 the csv module leaves a lone carriage return unquoted.
        writer = quoted if "\r" in source + output + message else plain
        writer.writerow((path_cell(source), path_cell(output), *middle, message))
    return text.getvalue()


def parse_rows(text: str) -> list[Row] | None:
    """The rows of a CSV that we wrote, or None for any other text. Lines that are not whole are dropped."""
    width = len(Row._fields)
    lines = csv.reader(io.StringIO(text, newline=""))
    try:
        if tuple(next(lines, ()))[:width] != Row._fields:
            return None
        return [Row._make(cells[:width]) for cells in lines if len(cells) >= width and cells[0]]
    except csv.Error:
        return None
