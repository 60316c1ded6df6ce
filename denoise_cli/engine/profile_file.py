"""Read and write a noise profile as JSON. `docs/profiles.md` describes the format."""

import json
import math
import os
import re
import struct
from itertools import pairwise
from pathlib import Path
from typing import Any

from denoise_cli.engine.profile import KINDS, LAGS, LEVELS, ORIENTATIONS, SOURCES, Curve, Profile, Sensor

FORMAT = "denoise-noise-profile"
_VERSION = 1
_DIGITS = 6  # No noise is known more closely than this.
_LARGEST_FILE = 1 << 28  # Bytes. The pattern of a sensor of 20 million pixels takes less.
_LARGEST_FLOAT32 = 3e38
_MOST_POWER = 1e6  # Of one band, against white noise of the same variance.
_ROUNDING = 1e-3  # How far a correlation may pass 1.
_NOT_OURS = "not a noise profile; make one with denoise profile"


def as_json(profile: Profile) -> bytes:
    sensor = profile.sensor
    fields = {
        "format": FORMAT,
        "version": _VERSION,
        "source": profile.source,
        "images": profile.images,
        "modality": profile.modality,
        "kind": profile.kind,
        "sigma": _rounded(profile.sigma),
        # Brightnesses keep all their digits, since they may be close together on a high pedestal.
        "channels": [
            {"brightness": curve.brightness, "variance": _rounded(curve.variance)} for curve in profile.curves
        ],
        "correlation": dict(zip("zyx", _rounded(profile.correlation), strict=True)),
        "spectrum": _rounded(profile.spectrum),
        "sensor": sensor
        and {
            "bad_pixels": sensor.bad_pixels,
            "pattern": _rounded(tuple(struct.iter_unpack(f"<{sensor.shape[1]}f", sensor.pattern))),
        },
    }
    lines = (f"  {json.dumps(name)}: {json.dumps(value, allow_nan=False)}" for name, value in fields.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _rounded(values: Any) -> Any:
    if isinstance(values, tuple):
        return [_rounded(value) for value in values]
    return None if values is None else float(f"{values:.{_DIGITS}g}")


def read_profile(path: str | os.PathLike[str]) -> Profile:
    """Raises OSError, or ValueError with the path and the cause."""
    with Path(path).open("rb") as file:
        content = file.read(_LARGEST_FILE)
    try:
        return from_json(content)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def from_json(content: bytes) -> Profile:
    """The encoding may be UTF-8, -16 or -32. Keys that this release does not know are ignored."""
    text = content.decode(json.detect_encoding(content), "replace").lstrip("\ufeff").rstrip("\x1a")
    try:
        fields = json.loads(text, object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"the profile is damaged: {error}" if FORMAT in text else _NOT_OURS) from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ValueError(_NOT_OURS)
    version: Any = fields.get("version")
    _require(_is_number(version) and version >= 1 and version % 1 == 0, "version", "a whole number")
    if version != _VERSION:
        raise ValueError(f"its format version is {version:g}, from a later release; upgrade denoise-cli")
    kind, source, modality = map(fields.get, ("kind", "source", "modality"))
    _require(kind in KINDS, "kind", f"one of {', '.join(KINDS)}")
    _require(source in SOURCES, "source", f"one of {', '.join(SOURCES)}")
    _require(modality is None or is_modality(modality), "modality", "DICOM's code or null")
    curves = _curves(fields.get("channels"))
    return Profile(
        str(kind),
        curves,
        _spectrum(fields.get("spectrum"), len(curves)),
        _correlation(fields.get("correlation")),
        _numbers(fields.get("sigma"), "sigma"),
        str(source),
        int(_numbers(fields.get("images"), "images")),
        modality,
        _sensor(fields.get("sensor")),
    )


def is_modality(code: object) -> bool:
    return isinstance(code, str) and bool(re.fullmatch("[A-Z]{2,8}", code))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    for name, value in pairs:
        _require(value is fields[name] or value == fields[name], repr(name), "given once")
    return fields


def _require(holds: object, name: str, what: str) -> None:
    if not holds:
        raise ValueError(f"the profile is damaged: {name} must be {what}")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def _numbers(values: Any, name: str, *lengths: int) -> Any:
    """Nested lists of these lengths, as tuples of floats."""
    if not lengths:
        _require(_is_number(values), name, "made of finite numbers, without quotes")
        return float(values) + 0.0  # That turns -0.0 into 0.0, as some editors do.
    _require(isinstance(values, list) and len(values) == lengths[0], name, f"a list of {lengths[0]}")
    return tuple(_numbers(value, name, *lengths[1:]) for value in values)


def _length(values: Any, name: str) -> int:
    _require(isinstance(values, list) and values, name, "a list that is not empty")
    return len(values)


def _curves(channels: Any) -> tuple[Curve, ...]:
    curves = []
    for at in range(_length(channels, "channels")):
        _require(isinstance(channel := channels[at], dict), "each of channels", "an object")
        count = _length(channel.get("brightness"), "brightness")
        curve = Curve(*(_numbers(channel.get(name), name, count) for name in ("brightness", "variance")))
        _require(all(low < high for low, high in pairwise(curve.brightness)), "brightness", "rising")
        _require(min(curve.variance) > 0, "variance", "over 0")
        _require(max(curve.variance) < _LARGEST_FLOAT32**2, "variance", "that of a 32-bit float")
        curves.append(curve)
    return tuple(curves)


def _spectrum(values: Any, channels: int) -> Any:
    spectrum = _numbers(values, "spectrum", LEVELS, ORIENTATIONS, channels, channels)
    for band in (band for level in spectrum for band in level):
        powers = [band[at][at] for at in range(channels)]
        _require(0 < min(powers) <= max(powers) < _MOST_POWER, "spectrum", "positive on each diagonal")
        for row, first in zip(band, powers, strict=True):
            most = (math.sqrt(first * second) * (1 + _ROUNDING) for second in powers)
            _require(all(map(float.__le__, map(abs, row), most)), "spectrum", "made of covariances")
    return spectrum


def _correlation(axes: Any) -> Any:
    _require(isinstance(axes, dict), "correlation", "an object with z, y and x")
    rows = tuple(
        None if axis == "z" and axes.get(axis) is None else _numbers(axes.get(axis), "correlation", LAGS)
        for axis in "zyx"
    )
    for row in filter(None, rows):
        _require(row[0] == 1 == max(map(abs, row)), "correlation", "1 at lag 0, and from -1 to 1 after it")
    return rows


def _sensor(fields: Any) -> Sensor | None:
    if fields is None:
        return None
    _require(isinstance(fields, dict), "sensor", "an object or null")
    height = _length(rows := fields.get("pattern"), "pattern")
    width = _length(rows[0], "each row of pattern")
    offsets = [offset for row in _numbers(rows, "pattern", height, width) for offset in row]
    _require(max(map(abs, offsets)) < _LARGEST_FLOAT32, "pattern", "made of 32-bit floats")
    _require(isinstance(listed := fields.get("bad_pixels"), list), "bad_pixels", "a list")
    places = _numbers(listed, "bad_pixels", len(listed), 2)
    _require(
        all(y % 1 == x % 1 == 0 and 0 <= y < height and 0 <= x < width for y, x in places),
        "bad_pixels",
        "rows and columns of the pattern",
    )
    pattern = struct.pack(f"<{len(offsets)}f", *offsets)
    return Sensor((height, width), pattern, tuple((int(y), int(x)) for y, x in places))
