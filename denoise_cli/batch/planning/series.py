"""Name the witnesses of each DICOM series or sequence of frames, and look up what its finished files got."""

import hashlib
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from denoise_cli.batch.model.job import InputFile, Series
from denoise_cli.batch.model.options import AUTO, INSPECT, ProcessingOptions
from denoise_cli.batch.model.result_row import OK, Row
from denoise_cli.batch.planning.frames import is_frame, natural_order, sequence_hash
from denoise_cli.engine.catalog import METHODS, SERIES_METHOD, by_modality, pattern_runs, spread_over
from denoise_cli.formats import Header


def series_hash(options: ProcessingOptions, source: InputFile, header: Header) -> str:
    """A hash of the series of a file that this run treats as part of one; else empty."""
    if is_frame(options, header):
        return sequence_hash(source, header)
    if not header.series or not (options.settings or options.command == INSPECT):
        return ""
    is_mr_volume = len(header.shape) == header.spatial_ndim == 3 and header.modality == "MR"
    chooses = options.command in (AUTO, INSPECT)
    belongs = (
        header.is_slice
        or (is_mr_volume and (chooses or options.command == SERIES_METHOD))
        or (chooses and not by_modality(header.modality))
    )
    return hashlib.sha256(header.series.key.encode(errors="replace")).hexdigest()[:16] if belongs else ""


def describe_series(
    options: ProcessingOptions, files: Iterable[tuple[InputFile, Header]], finished: Mapping[str, Row]
) -> dict[str, Series]:
    """By the key of each file of a series. For DICOM it does not depend on the files' names."""
    members = defaultdict(list)
    for source, header in files:
        if source.series and header.series:
            place: tuple[Any, ...] = header.series.order, header.series.instance, source.key
            members[source.series, ""].append((place, source, header))
        elif source.series:
            members[source.series, os.path.dirname(source.key)].append(
                (natural_order(source), source, header)
            )

    def commonest(sources: list[InputFile], column: str) -> str:
        rows = (row for source in sources if (row := finished.get(source.key)) and row.status == OK)
        counts = Counter(filter(None, (getattr(row, column) for row in rows)))
        return max(counts, key=counts.__getitem__, default="")

    found: dict[str, Series] = {}
    for series in members.values():
        series.sort(key=lambda member: member[0])
        sources, modality, sizes = (
            [source for _, source, _ in series],
            series[0][2].modality,
            defaultdict(list),
        )
        chooses = options.command in (AUTO, INSPECT) and len(sources) > 1
        witnesses = spread_over(sources) if chooses and not by_modality(modality) else []
        # An MR series is written again as a whole when it grows, so its earlier method does not bind.
        method = commonest(sources, "method") if chooses and modality != "MR" else ""
        for _, source, header in series:
            sizes[header.is_slice, header.shape, header.channels].append(source)
        for (is_slice, *_), same in sizes.items():
            are_frames = is_frame(options, series[0][2])
            alike = (
                spread_over(same) if (is_slice or are_frames) and len(same) > 1 and modality != "CT" else []
            )
            in_time = are_frames and "Z" not in (options.axes or "")
            runs = tuple(tuple(same[at] for at in run) for run in pattern_runs(len(same)) if in_time)
            known = Series(tuple(witnesses), tuple(alike), method, commonest(same, "noise"), runs)
            found |= dict.fromkeys((source.key for source in same), known)
    return found


def is_stacked(options: ProcessingOptions, header: Header, series: Series) -> bool:
    """Whether a file of a series is read together with all the others of its volume."""
    choice = by_modality(header.modality)
    if options.command == INSPECT:
        return header.is_slice or header.modality == "MR"
    method = series.method or (choice and choice.method) if options.command == AUTO else options.command
    return method in METHODS and METHODS[method].dimensions >= 3
