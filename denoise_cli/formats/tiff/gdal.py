"""GDAL's two tags: the value that means no data, and metadata items."""

import re
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from denoise_cli.formats.metadata.exif import Directory

_METADATA, _NO_DATA = 42112, 42113
# A fraction with as many digits as C's %g writes may have been rounded; so may a value too large to be data.
_ROUNDED_DIGITS, _HUGE = 6, 1e9


def no_data(tags: Directory, dtype: np.dtype[Any]) -> tuple[float, float] | None:
    """The range of stored values that the tag stands for: -3.4e38 may mean the lowest float32."""
    text = (tags.value(_NO_DATA) or b"").rstrip(b"\0").decode("latin-1")
    try:
        stated = Decimal(text)
    except InvalidOperation:
        return None
    if not stated.is_finite() or abs(stated.adjusted()) > np.finfo(float).maxexp:
        return None
    digits = len(stated.normalize().as_tuple().digits)
    rounded = re.search("[.eE]", text) and (digits >= _ROUNDED_DIGITS or abs(stated) >= _HUGE)
    error = Decimal(5).scaleb(stated.adjusted() - digits) if rounded else 0
    low, high = float(stated - error), float(stated + error)
    if dtype.kind != "f":
        extremes = (end for end in (np.iinfo(dtype).min, np.iinfo(dtype).max) if low <= end <= high)
        value = next(extremes, float(stated))
        return value, value
    largest = float(np.finfo(dtype).max)
    if low > largest or high < -largest:
        return None
    low, high = (float(dtype.type(min(max(end, -largest), largest))) for end in (low, high))
    return low, high


def for_output(tags: Directory, residual: bool) -> Directory:
    """Without the statistics. A residual has no offset either, and is 0 where there are no data."""
    stale = rb'name="STATISTICS_' + (rb'|role="offset"' if residual else b"")
    items = re.compile(rb"(?is)[ \t]*<Item\s[^>]*(?:%b)[^>]*>.*?</Item>\n?" % stale)
    tags = tags.edited(_METADATA, lambda xml: items.sub(b"", xml))
    return tags.without(_NO_DATA) if residual else tags
