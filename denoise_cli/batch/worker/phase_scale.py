"""Find the unit of a phase file, from its sidecars or from the range of all its volumes."""

import math
import os
from functools import lru_cache
from pathlib import Path

import numpy as np

from denoise_cli.batch.system.paths import stat_signature
from denoise_cli.engine.phase_units import radians_per_unit
from denoise_cli.formats import FormatError, Header, read_parts
from denoise_cli.formats.metadata.json_sidecar import read_fields


def phase_scale(header: Header, limit: int) -> float:
    """Radians to one of its real values. Raises FormatError if that is in doubt."""
    if header.channels > 1:
        raise FormatError("it is not a grey image")
    sidecar = next((path for path in header.sidecars if path.suffix.lower() == ".json"), None)
    unit = read_fields(sidecar).get("Units") if sidecar else None
    signatures = (stat_signature(str(path), os.stat(path)) for path in header.files)
    try:
        return radians_per_unit(
            *_extent(header.path, limit, *signatures), unit if isinstance(unit, str) else None
        )
    except ValueError as error:
        raise FormatError(str(error)) from None


@lru_cache(maxsize=8)
def _extent(path: Path, limit: int, *signatures: str) -> tuple[float, float]:
    lowest, highest = math.inf, -math.inf
    for scan in read_parts(path, limit=limit):
        known = True if scan.valid is None else scan.valid
        lowest = min(lowest, float(np.min(scan.pixels, initial=math.inf, where=known)))
        highest = max(highest, float(np.max(scan.pixels, initial=-math.inf, where=known)))
    return lowest, highest
