"""Read an earlier run's CSV, also after a spreadsheet has saved it, and match its rows to inputs."""

import csv
import io
import math
import os
import posixpath
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.result_row import METRICS, OK, Row
from denoise_cli.batch.system.errors import UsageError, cause
from denoise_cli.batch.system.paths import shared_ending
from denoise_cli.batch.system.text import decode, valid_unicode

_DELIMITERS = ",;\t|"
_BLANKS = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}


class BaselineRow(NamedTuple):
    """One row of a baseline. `metrics` holds those that it gives a value."""

    path: str
    method: str
    compared_to: str
    metrics: dict[str, Decimal]


def read_baseline(path: str) -> list[BaselineRow]:
    """The rows that hold metrics. Raises UsageError for anything that could be misread."""
    try:
        with open(path, "rb") as file:
            text = re.sub(r"\r+\n?", "\n", decode(file.read()))
        return list(_baseline_rows(text))
    except (OSError, ValueError, csv.Error) as error:
        raise UsageError(f"{path}: {cause(error)}") from error


def _baseline_rows(text: str) -> Iterator[BaselineRow]:
    columns, lines = _table(text)
    for number, cells in lines:
        row = dict(zip(columns, (cell.strip() for cell in cells), strict=False))
        if not row.get("input") or row["input"].lower() == "input":
            continue
        if any(cell.strip() for cell in cells[len(columns) :]):
            raise ValueError(f"line {number} has more cells than the header; quote those that hold a comma")
        if row.get("status", OK).lower() != OK:
            continue
        found = {name: _number(row.get(name, ""), number, name) for name in METRICS}
        metrics = {name: value for name, value in found.items() if value is not None}
        if metrics:
            method, compared_to = (row.get(name, "").lower() for name in ("method", "compared_to"))
            yield BaselineRow(_normalised(row["input"]), method, compared_to, metrics)


def _table(text: str) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The header is the first line that names the input and a metric, and it shows the delimiter."""
    lines = text.split("\n")
    for index, line in enumerate(lines):
        for delimiter in _DELIMITERS if "input" in line.lower() else ():
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            columns = [re.sub(r"[\s-]+", "_", cell.strip().lower()) for cell in cells]
            if "input" in columns and set(columns) & set(METRICS):
                if twice := [name for name in ("input", *METRICS) if columns.count(name) > 1]:
                    raise ValueError(f"has two columns named {twice[0]}; remove one")
                rest = io.StringIO("\n".join(lines[index + 1 :]))
                reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
                return columns, ((index + 1 + reader.line_num, cells) for cells in reader)
    raise ValueError("has no header with 'input' and a figure such as 'psnr'; give the CSV of an earlier run")


def _number(cell: str, line: int, name: str) -> Decimal | None:
    """Only RMSE can reach a thousand, so a lone comma is read as a decimal mark."""
    text = cell.lower().lstrip("'").replace("\u2212", "-").replace("\u221e", "inf")
    if text in _BLANKS:
        return None
    grouped = re.fullmatch(r"([+-]?\d{1,3}(?:([.,'\s])\d{3})+)(?!\2)[.,](\d+)", text)
    if grouped and name == "rmse":
        text = f"{grouped[1].replace(grouped[2], '')}.{grouped[3]}"
    try:
        value = Decimal(text.replace(",", "."))
    except ArithmeticError:
        raise ValueError(f"line {line}: {name} is '{cell}', which is not a number; correct it") from None
    if value.is_nan():
        return None
    # A spreadsheet that takes the point for a thousands mark turns 0.932063 into 932063.
    if math.isfinite(value) and abs(value) > {"psnr": 999, "snr": 999, "rmse": math.inf}.get(name, 1.001):
        raise ValueError(f"line {line}: {name} cannot be {cell}; its decimal mark may have been lost")
    return value


def _normalised(path: str) -> str:
    return unicodedata.normalize("NFC", posixpath.normpath(valid_unicode(path).replace("\\", "/")))


def match_rows(
    rows: Sequence[tuple[InputFile, Row]], baseline: Sequence[BaselineRow]
) -> tuple[dict[str, list[BaselineRow]], list[BaselineRow]]:
    """Each input's rows, by its key, and the rows of files that have gone from this run's folders.

    A row matches by the end of its path, since the baseline may come from another working folder or
    machine. That end must cover the input's place in its folder, and a row serves the input it fits best.
    """
    by_name = defaultdict(list)
    for expected in baseline:
        by_name[os.path.basename(expected.path)].append(expected)
    best, fits = {}, defaultdict[str, int](int)
    for source, row in rows:
        name, spellings = (
            _normalised(source.name),
            (_normalised(os.path.abspath(source.path)), _normalised(source.key)),
        )
        ranked = defaultdict(list)
        for expected in by_name[os.path.basename(name)]:
            fit = max(shared_ending(expected.path, spelling) for spelling in spellings)
            if fit >= min(name.count("/"), expected.path.count("/")) + 1:
                ranked[fit, expected.method == row.method].append(expected)
                fits[expected.path] = max(fits[expected.path], fit)
        if ranked:
            best[source.key] = max(ranked)[0], ranked[max(ranked)]
    matched = {key: [s for s in found if fits[s.path] == fit] for key, (fit, found) in best.items()}
    roots = {
        (expected.path.removesuffix(_normalised(source.name)), expected.method)
        for source, _ in rows
        for expected in matched.get(source.key, ())
        if not source.named
    }
    gone = [
        expected
        for expected in baseline
        if expected.path not in fits
        and any(expected.path.startswith(root) and expected.method == method for root, method in roots)
    ]
    return matched, gone
