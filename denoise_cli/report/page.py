"""Fill the template. What comes from a user goes in escaped or as JSON, which the script sets as text."""

import base64
import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict
from importlib import resources
from typing import Any

import jinja2

from denoise_cli.report.entries import Cells, Entry, common_folder, picture_order
from denoise_cli.report.pictures import Pictures
from denoise_cli.version import VERSION

# Marks a page as ours. It stands near the top, followed by the version.
GENERATOR = '<meta name="generator" content="denoise-cli '

# Pictures get what the table leaves of the first figure, and never less than the second.
PICTURE_BYTES, _LEAST_PICTURE_BYTES = 26_000_000, 6_000_000
# An entry is drawn with this many even shares, since others may need less; the heaviest are thinned after.
_SHARES = 8
_REASONS_SHOWN = 3
_SCRIPTS = ("common.js", "pixels.js", "plots.js", "viewer.js", "table.js", "page.js")
# Cells that repeat, and are stored once.
_WORDS = ("method", "preset", "status", "noise", "message", "look")
_FIGURES = (
    "sigma", "noise_left", "detail_lost", "psnr", "ssim", "epi", "coc", "fom", "rmse", "snr", "seconds",
    "arrival",
)  # fmt: skip


def render(
    title: str, rows: Sequence[Cells], entries: Sequence[Entry], draw: Callable[[Entry, int], Pictures],
    *, comparison: bool = False, missing: Sequence[tuple[str, str]] = (), limit: float | None = None,
) -> str:  # fmt: skip
    """`rows` hold the CSV's cells, `look`, which says why a row needs one, and `arrival`, its rank in time.

    `draw` is given an entry and the bytes that it may take. In a `comparison` all rows are of one input.
    `missing` holds the paths and causes of failures that have no row. `limit` is marked on `detail_lost`.
    """
    folder = "" if comparison else common_folder([row["input"] for row in rows])
    words = {
        word: at for at, word in enumerate(dict.fromkeys(row.get(c, "") for row in rows for c in _WORDS))
    }
    run = {
        "columns": {"words": _WORDS, "figures": _FIGURES},
        "words": list(words),
        "rows": [
            [
                row["input"].removeprefix(folder),
                *(words[row.get(c, "")] for c in _WORDS),
                *(row.get(c, "") for c in _FIGURES),
            ]
            for row in rows
        ],
        "entries": [[entry.name.removeprefix(folder) or entry.name, entry.rows] for entry in entries],
        "comparison": comparison,
        "reference": any(row["compared_to"] == "reference" for row in rows),
        "limit": limit,
    }
    table = _json(run)
    pictures = _pictures(entries, rows, draw, max(PICTURE_BYTES - len(table.encode()), _LEAST_PICTURE_BYTES))
    if comparison:  # All show the same planes, so that the picture stays in place from one to the next.
        sliders = [view for each in pictures.values() for view in each.views[:1]]
        for view in sliders:
            view.keep(min(len(other.frames) for other in sliders))
    flagged = [rows[at] for entry in entries for at in entry.rows if rows[at]["look"]]
    flagged.sort(key=lambda row: row["status"] != "failed")
    reasons = defaultdict(list)
    for path, reason in (
        *missing,
        *((row["method" if comparison else "input"], row["look"]) for row in flagged),
    ):
        reasons[reason].append(path.removeprefix(folder))
    script = "\n".join(map(_asset, _SCRIPTS))
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["number"] = "{:,}".format
    return environment.from_string(_asset("page.html")).render(
        title=title,
        generator=GENERATOR,
        version=VERSION,
        style=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        place=rows[0]["input"] if comparison else folder,
        noun="result" if comparison else "file",
        counts=Counter(row["status"] for row in rows),
        total=len(rows) + len(missing),
        flagged=len(flagged) + len(missing),
        reasons=list(reasons.items()),
        reasons_shown=_REASONS_SHOWN,
        reference=run["reference"],
        comparison=comparison,
        best=_best(rows) if comparison and run["reference"] else None,
        missing=[(path.removeprefix(folder), reason) for path, reason in missing],
        table=table,
        pictures={at: _json(asdict(each)) for at, each in sorted(pictures.items())},
    )


def _best(rows: Sequence[Cells]) -> Cells | None:
    return max((row for row in rows if row["psnr"]), key=lambda row: float(row["psnr"]), default=None)


def _pictures(
    entries: Sequence[Entry], rows: Sequence[Cells], draw: Callable[[Entry, int], Pictures], budget: int
) -> dict[int, Pictures]:
    order, drawn, least = picture_order(entries, rows), {}, 0
    for at in order:
        pictures = draw(entries[at], min(budget, _SHARES * budget // len(order)))
        if (least := least + pictures.least_bytes) > budget:
            break
        drawn[at] = pictures
    sizes = {at: pictures.size_bytes for at, pictures in drawn.items()}
    spare = set(drawn)
    while spare and sum(sizes.values()) > budget:
        heaviest = max(sorted(spare), key=sizes.__getitem__)
        if not drawn[heaviest].thin():
            spare.remove(heaviest)
        sizes[heaviest] = drawn[heaviest].size_bytes
    return drawn


def _json(value: Any) -> str:
    """Without `<`, nothing in it can end the element that holds it."""
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False).replace(
        "<", "\\u003c"
    )


def _asset(name: str) -> str:
    return resources.files("denoise_cli.report").joinpath("assets", name).read_text("utf-8")
