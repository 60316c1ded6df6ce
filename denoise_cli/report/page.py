"""Fill the template. Everything that comes from a user goes through its escaping."""

import base64
import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from itertools import takewhile

import jinja2

from denoise_cli.report.pictures import View
from denoise_cli.version import VERSION

# Marks a page as ours. It stands near the top, followed by the version.
GENERATOR = '<meta name="generator" content="denoise-cli '

# With more of either, more of a large run shows, and the page opens more slowly.
MOST_CARDS, MOST_PICTURE_BYTES = 48, 16_000_000
ROWS_SHOWN = 300  # A button shows the rest, since a long table is slow to lay out.

# Each metric's title and format.
_METRICS = {
    "psnr": ("PSNR", ".2f"),
    "ssim": ("SSIM", ".4f"),
    "epi": ("EPI", ".4f"),
    "coc": ("CoC", ".4f"),
    "fom": ("FOM", ".4f"),
    "rmse": ("RMSE", ".4g"),
    "snr": ("SNR", ".2f"),
    "sigma": ("Sigma", ".4g"),
    "seconds": ("Seconds", ".2f"),
}

Cells = Mapping[str, str]


@dataclass(frozen=True)
class Card:
    """The pictures of some rows, given by their places in the table. The metrics shown are the first's."""

    title: str
    rows: Sequence[int]
    views: Sequence[View]
    note: str = ""


def render(title: str, rows: Sequence[Cells], cards: Iterable[Card]) -> str:
    """`rows` hold the CSV's cells. `cards` come in order of priority, and are drawn up to the limits."""
    kept = sorted(_capped(cards), key=lambda card: card.rows[0])
    script = _asset("page.js")
    folders = zip(*(row["input"].split("/")[:-1] for row in rows), strict=False)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["metric"] = _format_metric
    return environment.from_string(_asset("page.html")).render(
        title=title,
        generator=GENERATOR,
        version=VERSION,
        style=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        rows=rows,
        folder="".join(f"{names[0]}/" for names in takewhile(lambda names: len(set(names)) == 1, folders)),
        order=sorted(range(len(rows)), key=lambda index: rows[index]["status"] != "failed"),
        counts=Counter(row["status"] for row in rows),
        against_input=any(row["compared_to"] == "input" for row in rows),
        one_input=len({row["input"] for row in rows}) == 1 < len(rows),
        metrics={name: heading for name, (heading, _) in _METRICS.items()},
        rows_shown=ROWS_SHOWN,
        cards=kept,
        card_of={index: number for number, card in enumerate(kept) for index in card.rows},
    )


def _capped(cards: Iterable[Card]) -> Iterable[Card]:
    size_bytes = 0
    for count, card in enumerate(cards, 1):
        size_bytes += sum(view.size_bytes for view in card.views)
        if size_bytes > MOST_PICTURE_BYTES:
            return
        yield card
        if count == MOST_CARDS:
            return


def _format_metric(row: Cells, name: str) -> str:
    if not row[name]:
        return ""
    value = float(row[name])
    return format(value, _METRICS[name][1]) if math.isfinite(value) else row[name]


def _asset(name: str) -> str:
    return resources.files("denoise_cli.report").joinpath(name).read_text("utf-8")
