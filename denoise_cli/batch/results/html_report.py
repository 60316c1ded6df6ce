"""`--report`: read some of a run's inputs and outputs back from disk, and write the page."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from denoise_cli.batch.model.job import Source, Task
from denoise_cli.batch.model.result_row import OK, Row
from denoise_cli.batch.results.csv_file import is_stream, refuse_scan
from denoise_cli.batch.system.atomic_write import replacing
from denoise_cli.batch.system.errors import RequestError, RunError, cause
from denoise_cli.batch.system.text import one_line
from denoise_cli.batch.worker.load import SPARES_COLOUR_FLOW
from denoise_cli.formats import (
    MAX_PIXELS,
    FormatError,
    Scan,
    Volume,
    group_volumes,
    join_series,
    probe,
    read_parts,
    stack_slices,
)
from denoise_cli.formats.conversion import as_picture
from denoise_cli.formats.storage import Array
from denoise_cli.report import GENERATOR, Card, Look, View, render, views

_SOFT_TISSUE = (40.0, 400.0)  # For CT that states no window of its own.
_LOWEST_SHOWN = 8  # Results with the lowest PSNR that always get pictures; the others are spread evenly.
_GOLDEN = (5**0.5 - 1) / 2


def check_report(path: str, *, force: bool) -> None:
    if not os.path.isfile(path) or is_stream(path):
        return
    with open(path, "rb") as file:
        start = file.read(1024)
    if start and GENERATOR.encode() not in start:
        refuse_scan(path)
        if not force:
            raise RequestError(f"{path}: is not a report of ours; name another with --report, or use --force")


def write_page(path: str, command: str, rows: Sequence[Row], cards: Iterable[Card]) -> None:
    cells = [row._replace(input=one_line(row.input), message=one_line(row.message))._asdict() for row in rows]
    page = render(f"denoise {command}", cells, cards).encode()
    try:
        with open(path, "ab") if is_stream(path) else replacing(os.path.realpath(path)) as file:
            file.write(page)
    except OSError as error:
        raise RunError(f"{path}: cannot write: {cause(error)}") from error


def write_report(path: str, task: Task, results: Sequence[tuple[Source, Row]]) -> None:
    rows = [row for _, row in results]
    groups = defaultdict(list)
    for index, (source, row) in enumerate(results):
        if row.status == OK:
            groups[row.output if task.names_output else source.series or source.key].append(index)
    wanted = _most_wanted(list(groups.values()), rows)
    write_page(path, task.command, rows, (card for group in wanted for card in _cards(task, rows, group)))


def scan_views(scan: Scan, result: Array, window: tuple[float, float] | None, sigma: float = 0) -> list[View]:
    """A scan beside a result of its shape. With `sigma`, the residual's scale follows from that alone."""
    before, colour = scan.pixels, scan.channel_axis is not None
    if scan.tint is not None and scan.tint.any():
        before, result, colour = (
            before[..., np.newaxis] + scan.tint,
            result[..., np.newaxis] + scan.tint,
            True,
        )
    usual = (127.5, 255.0) if scan.eight_bit else _SOFT_TISSUE if scan.header.units == "HU" else None
    look = Look(
        window or (None if colour else scan.window) or usual,
        scan.inverted,
        scan.spacing,
        scan.is_volume,
        colour,
        y_up=scan.header.format == "nifti",
        units="HU" if scan.header.units == "HU" else "",
        sigma=sigma,
    )
    return views(before, result, scan.valid, look)


def _most_wanted(groups: list[list[int]], rows: Sequence[Row]) -> list[list[int]]:
    """An order in which any first few are spread over the whole run, after those that scored lowest."""
    scores = [min(float(rows[index].psnr or "inf") for index in group) for group in groups]
    lowest = set(sorted(range(len(groups)), key=scores.__getitem__)[:_LOWEST_SHOWN])
    return [
        groups[at] for at in sorted(range(len(groups)), key=lambda at: (at not in lowest, at * _GOLDEN % 1))
    ]


def _cards(task: Task, rows: Sequence[Row], group: list[int]) -> Iterator[Card]:
    """One card for a file, or for each volume that the slices of a series form."""
    try:
        if len(group) == 1:
            yield _card(task, rows, group, None)
            return
        headers = [probe(Path(rows[index].input)) for index in group]
        places = {header.path: index for header, index in zip(headers, group, strict=True)}
        for volume in join_series(headers)[1][:1] if task.names_output else group_volumes(headers):
            yield _card(task, rows, [places[header.path] for header in volume.slices], volume)
    except (FormatError, OSError, MemoryError) as error:  # Such as a scan purged since its run.
        yield Card(one_line(rows[group[0]].input), group, (), one_line(f"No pictures: {cause(error)}."))


def _card(task: Task, rows: Sequence[Row], members: list[int], volume: Volume | None) -> Card:
    middle = members[len(members) // 2]
    row, notes = rows[middle], []
    task = task.for_method(row.method)
    if task.picture:
        members = [middle]
    scan = _load(task, [rows[index].input for index in members], volume)
    result = _load(task, list(dict.fromkeys(rows[index].output for index in members)), volume)
    if task.picture:
        pictures = _picture_views(task, scan, result.pixels)
    else:
        pictures = scan_views(scan, _in_form_of(scan, result), task.window)
    if len(members) > 1:
        notes.append(f"A volume of {len(members)} files; the name and the figures are its middle slice's.")
    if scan.header.parts > 1:
        notes.append(f"The first of {scan.header.parts} volumes is shown.")
    others = (index for index in members if index != middle)
    return Card(one_line(row.input), [middle, *others], pictures, " ".join(notes))


def _load(task: Task, paths: list[str], volume: Volume | None) -> Scan:
    limit, ultrasound = task.max_pixels or MAX_PIXELS, task.command == SPARES_COLOUR_FLOW
    scans = [next(read_parts(Path(path), limit=limit, ultrasound=ultrasound)) for path in paths]
    if volume is None or len(scans) == 1:
        return scans[0]
    pixels, valid = stack_slices(scans, limit=limit)
    middle = scans[len(scans) // 2]
    header = replace(middle.header, spacing=volume.spacing, is_volume=True)
    return replace(middle, header=header, pixels=pixels, valid=valid)


def _in_form_of(scan: Scan, result: Scan) -> Array:
    """The result's pixels in the input's shape, which a conversion to another format may have changed."""
    pixels = result.pixels
    if scan.channel_axis is not None and result.channel_axis is None and pixels.size < scan.pixels.size:
        return np.broadcast_to(pixels[..., np.newaxis], scan.pixels.shape)  # It came out grey.
    if pixels.size % scan.pixels.size:
        raise FormatError("the input and its output differ in shape")
    return pixels.reshape(-1, *scan.pixels.shape)[0]


def _picture_views(task: Task, scan: Scan, picture: Array) -> list[View]:
    """The input is made a picture too. With no window each spans its own range, so the two are matched."""
    before = as_picture(scan, scan.pixels, task.encoding())[0]
    if picture.shape != before.shape:
        raise FormatError("the input and its output differ in shape")
    if not (task.window or scan.window) and np.ptp(picture):
        picture = np.polyval(np.polyfit(picture.ravel().astype(float), before.ravel(), 1), picture)
    spacing = scan.spacing and scan.spacing[-2:]
    return views(before, picture, None, Look((127.5, 255), spacing=spacing, colour=before.ndim == 3))
