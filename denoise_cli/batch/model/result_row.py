"""One input's row, and the CSV's text."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from itertools import repeat
from typing import NamedTuple

from denoise_cli.batch.system.text import valid_unicode

METRICS = ("psnr", "ssim", "epi", "coc", "fom", "rmse", "snr")
NO_REFERENCE_METRICS = ("noise_left", "detail_lost")
# The figures of which less is better, so that a gate can give them a maximum.
MAX_METRICS = ("rmse", "sigma", *NO_REFERENCE_METRICS)
OK, FAILED, SKIPPED = "ok", "failed", "skipped"
FOLDER_CSV = "metrics.csv"

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Row(NamedTuple):
    """The CSV's columns; a new one goes last. Numbers are held as text, so that reruns never round them."""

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
    noise: str = ""
    noise_left: str = ""
    detail_lost: str = ""

    @classmethod
    def from_cells(cls, cells: Mapping[str, str]) -> "Row":
        """Cells by column name. A missing column is empty, and an unknown one is ignored."""
        return cls._make(map(cells.get, cls._fields, repeat("")))

    @property
    def was_absent(self) -> bool:
        """Whether it failed because there was no such input, which says nothing of a later file there."""
        return self.status == FAILED and self.message.lower().startswith(("no such file", "no file matches"))


# The columns of record format 1, with which every CSV of ours begins.
FIRST_COLUMNS = Row._fields[: Row._fields.index("message") + 1]


def format_metric(value: float | None) -> str:
    """Six significant digits; empty where the metric is undefined."""
    return "" if value is None or math.isnan(value) else f"{value + 0.0:.6g}"


def path_cell(path: str) -> str:
    return valid_unicode("./" + path if path.startswith(_FORMULA_STARTS) else path)


def csv_text(rows: Iterable[Row]) -> str:
    text = io.StringIO()
    plain = csv.writer(text, lineterminator="\n")
    quoted = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    plain.writerow(Row._fields)
    at = Row._fields.index("message")
    for row in rows:
        message = valid_unicode("'" + row.message if row.message.startswith(_FORMULA_STARTS) else row.message)
        # Before Python 3.13 the csv module leaves a lone carriage return unquoted.
        writer = quoted if "\r" in row.input + row.output + message else plain
        writer.writerow((path_cell(row.input), path_cell(row.output), *row[2:at], message, *row[at + 1 :]))
    return text.getvalue()


def parse_rows(text: str) -> list[Row] | None:
    """The rows of a CSV that any release wrote, or None for other text. Lines cut short are dropped."""
    lines, width = csv.reader(io.StringIO(text, newline="")), len(FIRST_COLUMNS)
    try:
        columns = tuple(next(lines, ()))
        if columns[:width] != FIRST_COLUMNS:
            return None
        whole = (cells for cells in lines if len(cells) >= width and cells[0])
        if columns == Row._fields:  # The usual case, and several times quicker.
            return [Row(*cells[: len(columns)]) for cells in whole]
        return [Row.from_cells(dict(zip(columns, cells, strict=False))) for cells in whole]
    except csv.Error:
        return None
