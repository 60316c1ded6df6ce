"""A run's files and series: the order in which they are listed, and which of them get pictures."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

Cells = Mapping[str, str]

MOST_PICTURED = 48
# Pictures go to the first few entries, then to outliers, then to the flagged, and then over the whole run.
_FIRST, _OUTLIERS, _MOST_FLAGGED = 6, 2, 32
_WORST_SLICES = 6  # Of a series, besides the flagged ones.
_GOLDEN = (5**0.5 - 1) / 2


class Entry(NamedTuple):
    """A file or a series, with its rows' places in the table."""

    name: str
    rows: Sequence[int]


def common_folder(paths: Sequence[str]) -> str:
    """With its last separator, of either kind. A backslash that spells out a byte is none."""
    first, last = min(paths, default=""), max(paths, default="")
    ends = [match.end() for match in re.finditer(r"/|\\(?!x[0-9a-f]{2})", first)]
    return next((first[:end] for end in reversed(ends) if last.startswith(first[:end])), "")


def ranked(entries: Sequence[Entry], rows: Sequence[Cells]) -> list[Entry]:
    """Failures, what else needs a look, the rest, and the skipped; in each, the most detail lost first."""

    def rank(row: Cells) -> tuple[bool, bool, bool, float]:
        status = row["status"]
        return status != "failed", not row["look"], status == "skipped", -float(row["detail_lost"] or 0)

    return sorted(entries, key=lambda entry: min(rank(rows[at]) for at in entry.rows))


def picture_order(entries: Sequence[Entry], rows: Sequence[Cells]) -> list[int]:
    """Places in `entries`, the most wanted first. Any start of a golden-ratio order is spread evenly."""
    done = [at for at, entry in enumerate(entries) if any(rows[row]["status"] == "ok" for row in entry.rows)]
    flagged = [at for at in done if any(rows[row]["look"] for row in entries[at].rows)]
    in_run = sorted(done, key=lambda at: entries[at].rows[0])
    spread = [in_run[place] for place in sorted(range(len(done)), key=lambda place: place * _GOLDEN % 1)]
    distances = _sigma_distances(rows)
    outliers = sorted(done, key=lambda at: -max(distances.get(row, 0) for row in entries[at].rows))
    wanted = [*done[:_FIRST], *outliers[:_OUTLIERS], *flagged[:_MOST_FLAGGED], *spread]
    return list(dict.fromkeys(wanted))[:MOST_PICTURED]


def rows_to_picture(entry: Entry, rows: Sequence[Cells]) -> list[int]:
    """The rows of a series that get their pictures first: all that are flagged, and then the worst others.

    In each group, the most detail lost and the most unusual sigma take turns.
    """
    done = [at for at in entry.rows if rows[at]["status"] == "ok"]
    distances = {done[at]: far for at, far in _sigma_distances([rows[at] for at in done]).items()}

    def worst_first(group: list[int]) -> list[int]:
        by_loss = sorted(group, key=lambda at: -float(rows[at]["detail_lost"] or 0))
        by_sigma = sorted(group, key=lambda at: -distances.get(at, 0))
        return list(dict.fromkeys(at for pair in zip(by_loss, by_sigma, strict=True) for at in pair))

    flagged, others = ([at for at in done if bool(rows[at]["look"]) == kind] for kind in (True, False))
    return worst_first(flagged) + worst_first(others)[:_WORST_SLICES]


def _sigma_distances(rows: Sequence[Cells]) -> dict[int, float]:
    """How far each row's sigma is from the median of its method's, as the logarithm of their ratio."""
    by_method = defaultdict[str, dict[int, float]](dict)
    for at, row in enumerate(rows):
        if (sigma := float(row["sigma"] or 0)) > 0:
            by_method[row["method"]][at] = math.log(sigma)
    distances: dict[int, float] = {}
    for logarithms in by_method.values():
        usual = statistics.median(logarithms.values())
        distances |= {at: abs(value - usual) for at, value in logarithms.items()}
    return distances
