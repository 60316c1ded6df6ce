"""The size of a step along each axis of a TIFF, in mm and in seconds."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from tifffile import RESUNIT

from denoise_cli.formats.scan import usable_spacing
from denoise_cli.formats.tiff.ome import pixels_attributes

_MM_PER_RESOLUTION_UNIT = {RESUNIT.INCH: 25.4, RESUNIT.CENTIMETER: 10.0}
# OME's symbols (ome.xsd, UnitsLength and UnitsTime), and the names that people type into ImageJ.
_PREFIXES = {
    **{"": 1, "k": 1e3, "h": 100, "da": 10, "d": 0.1, "c": 0.01, "m": 1e-3, "μ": 1e-6, "u": 1e-6, "n": 1e-9},
    **{"p": 1e-12, "f": 1e-15, "kilo": 1e3, "centi": 0.01, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9},
}
_MM = {
    **{prefix + name: 1e3 * size for prefix, size in _PREFIXES.items() for name in ("m", "meter", "metre")},
    **{"micron": 1e-3, "å": 1e-7, "a": 1e-7, "angstrom": 1e-7, "ångström": 1e-7, "thou": 0.0254},
    **{"pt": 25.4 / 72, "li": 25.4 / 12, "in": 25.4, "inch": 25.4, "inches": 25.4, "ft": 304.8, "yd": 914.4},
}
_SECONDS = {
    **{prefix + name: size for prefix, size in _PREFIXES.items() for name in ("s", "sec", "second")},
    **{"min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400},
}


def spacing(file: Any, page: Any, is_volume: bool) -> tuple[float, ...] | None:
    """(z, y, x), or (y, x) if the depth is unknown. None for a unit that is no length, such as pixels."""
    stated = file.imagej_metadata or {}
    if file.is_ome:
        sizes = pixels_attributes(page.description)
        keys = (f"PhysicalSize{axis}" for axis in "ZYX")
        steps = [_measure(sizes.get(key), sizes.get(f"{key}Unit", "um"), _MM) for key in keys]
    else:
        across, down = (count and 1 / count for count in page.resolution)
        if "unit" in stated:  # ImageJ leaves out a depth of 1, and units that are the same as that of x.
            lengths = {"zunit": stated.get("spacing", 1), "yunit": down, "unit": across}
            steps = [_measure(size, stated.get(key, stated["unit"]), _MM) for key, size in lengths.items()]
        else:
            unit = _MM_PER_RESOLUTION_UNIT.get(page.resolutionunit, 0) if "XResolution" in page.tags else 0
            depth = _measure((stated or _shaped(file)).get("spacing"), "mm", _MM) * (unit if stated else 1)
            steps = [depth, down * unit, across * unit]
    return (usable_spacing(steps) if is_volume else None) or usable_spacing(steps[1:])


def time_step(file: Any, page: Any) -> float | None:
    if file.is_ome:
        stated = pixels_attributes(page.description)
        step, unit = stated.get("TimeIncrement"), stated.get("TimeIncrementUnit", "s")
    else:
        stated = file.imagej_metadata or _shaped(file)
        step, unit = stated.get("finterval"), stated.get("tunit", "s")
    return next(iter(usable_spacing([_measure(step, unit, _SECONDS)]) or ()), None)


def _shaped(file: Any) -> dict[str, Any]:
    """The JSON description that tifffile writes, and so do we."""
    return dict((file.shaped_metadata or [{}])[0])


def _measure(size: Any, unit: Any, known: Mapping[str, float]) -> float:
    """0 if the size or its unit is unknown. ImageJ writes other characters than ASCII as Java escapes."""
    name = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    name = unicodedata.normalize("NFKC", name).strip().lower()
    try:
        return abs(float(size)) * (known.get(name) or known.get(name.removesuffix("s"), 0))
    except (TypeError, ValueError):
        return 0
