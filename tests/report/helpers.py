import base64
import csv
import io
import json
import math
import re
import zlib
from pathlib import Path

import numpy as np
import pytest

from denoise_cli.batch.model.result_row import Row
from denoise_cli.report import DisplayOptions, Images, Plane


def unpacked(text, shape):
    count = math.prod(shape)
    planes = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8).reshape(-1, count)
    unsigned = 256 ** np.arange(len(planes)) @ planes
    return np.where(unsigned % 2, -(unsigned + 1) // 2, unsigned // 2)


def frames(view, side):
    """The values before or after in each frame of a view, with channels last if there are three."""
    found = []
    for frame in view["frames"]:
        shape = frame["channels"], *view["shape"]
        codes = unpacked(frame["after"], shape).cumsum()
        codes += unpacked(frame["removed"], shape) * (side == "before")
        values = (frame["origin"] + frame["step"] * codes).reshape(shape)
        found.append(values[0] if len(values) == 1 else np.moveaxis(values, 0, -1))
    return np.stack(found)


class Report:
    """The data in a page: each entry's rows and pictures, by its name and in the page's order."""

    def __init__(self, path):
        self.text = Path(path).read_text("utf-8")
        blocks = dict(re.findall(r'<script type="application/json" id="([^"]*)">(.*?)</script>', self.text))
        entries = json.loads(blocks["run"])["entries"]
        self.entries = dict(entries)
        self.pictures = {
            name: json.loads(blocks[f"pictures-{at}"])
            for at, (name, _) in enumerate(entries)
            if f"pictures-{at}" in blocks
        }
        self.verdict = " ".join(re.search("<h1>(.*?)</h1>", self.text, re.DOTALL)[1].split())

    @property
    def only(self):
        (pictures,) = self.pictures.values()
        return pictures


def cells(name, **more):
    return Row(name)._asdict() | {"look": ""} | {column: str(value) for column, value in more.items()}


def images_of(before, after, valid=True, *, colour=False, noise_map=None, **display):
    valid = np.broadcast_to(valid, before.shape[: before.ndim - colour])
    return Images.of_stack(Plane(before, after, valid), DisplayOptions(**display), noise_map)


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def noisy_step(seed=0, shape=(40, 48)):
    """A dark top and a bright bottom, without and with noise."""
    clean = np.full(shape, 60, np.uint8)
    clean[..., shape[-2] // 2 :, :] = 180
    return clean, np.rint(clean + np.random.default_rng(seed).normal(0, 12, shape)).astype(np.uint8)


def greys(page, panel, x=0.5, y=0.5, count=1):
    """Levels along a row of a panel's canvas, from a place given as shares of it."""
    return page.locator(f"#stage .{panel} canvas").evaluate(
        """(canvas, [x, y, count]) => [...canvas.getContext("2d")
            .getImageData(x * canvas.width, y * canvas.height, count, 1).data]
            .filter((_, at) => at % 4 == 0)""",
        [x, y, count],
    )


def level(value, centre=40, width=400):
    return [pytest.approx(127.5 + 255 * (value - centre) / width, abs=0.51)]


def column(page, at=0):
    return page.locator(f"tbody td:nth-child({at + 1})").all_text_contents()
