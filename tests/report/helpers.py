import base64
import csv
import html
import io
import re
from pathlib import Path

import imageio.v3 as iio
import numpy as np


def decoded(address):
    return iio.imread(base64.b64decode(address.partition(",")[2])).astype(int)


def pictures(path, kind):
    """The page's pictures of one kind: before, after or residual."""
    found = re.findall(rf'<img class="{kind}" alt="[^"]*" src="([^"]*)"', Path(path).read_text("utf-8"))
    return [decoded(html.unescape(address)) for address in found]


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def noisy_step(seed=0, shape=(40, 48)):
    """A dark top and a bright bottom, without and with noise."""
    clean = np.full(shape, 60, np.uint8)
    clean[..., shape[-2] // 2 :, :] = 180
    return clean, np.rint(clean + np.random.default_rng(seed).normal(0, 12, shape)).astype(np.uint8)
