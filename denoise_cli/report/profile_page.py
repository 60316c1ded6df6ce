"""Say and plot what a noise profile holds."""

import base64
import math
from collections.abc import Sequence
from importlib import resources
from typing import Any

import imagecodecs
import jinja2
import numpy as np

from denoise_cli.engine.noise.plane.power_spectrum import total_variance
from denoise_cli.engine.profile import BLIND, LAGS, LEVELS, REPEATS, TWINS, Profile, Sensor
from denoise_cli.version import VERSION

_SOURCES = {
    REPEATS: "directly, from {} repeats",
    TWINS: "directly, against clean references ({})",
    BLIND: "blind, as the median of the estimates ({}); texture may have misled them",
}
_COLOURS = "#d1495b", "#2a9d55", "#3573d9", "#b8860b"
_WIDTH = 420  # Of a plot's area, in the units of its SVG.
_HEIGHT = 220
_PATTERN_SPAN = 3  # Deviations to either side that the picture of a pattern shows.

Line = tuple[str, Sequence[float], Sequence[float]]  # A name, and x and y.


def findings(profile: Profile) -> list[tuple[str, str]]:
    """Each with its title."""
    lines = [
        ("Measured", _SOURCES[profile.source].format(profile.images)),
        (
            "Noise",
            f"{profile.kind}, sigma {profile.sigma:.4g}" + f", {profile.modality}" * bool(profile.modality),
        ),
    ]
    for name, curve in zip(_channel_names(profile), profile.curves, strict=True):
        ends = sorted({0, int(np.argmax(curve.variance)), len(curve.variance) - 1})
        points = ", ".join(
            f"{math.sqrt(curve.variance[at]):.3g} at {curve.brightness[at]:.5g}" for at in ends
        )
        text = f"sigma {points}" if len(ends) > 1 else f"sigma {points}; no change with brightness was seen"
        lines.append(("Brightness", f"{name}: {text}" if len(profile.curves) > 1 else text))
    axes = (
        f"{row[1]:z.2f} along {axis}" for axis, row in zip("zyx", profile.correlation, strict=True) if row
    )
    lines.append(("Neighbours", f"correlation {', '.join(axes)}"))
    if (count := len(profile.curves)) > 1:
        spectrum, names = np.array(profile.spectrum), _channel_names(profile)
        pairs = (
            f"{total_variance(spectrum[..., i, j]):.2f} of {names[i]} with {names[j]}"
            for i in range(count)
            for j in range(i + 1, count)
        )
        lines.append(("Channels", f"correlation {', '.join(pairs)}"))
    if sensor := profile.sensor:
        text = (
            f"a fixed pattern of sigma {_pattern(sensor).std():.3g}, and {len(sensor.bad_pixels)} bad pixels"
        )
        lines.append(("Sensor", f"{text}, which ir-hybrid and auto remove"))
    return lines


def render_profile(profile: Profile) -> str:
    names, powers = _channel_names(profile), np.einsum("locc->cl", np.array(profile.spectrum)) / 6
    curves = [
        (name, c.brightness, np.sqrt(c.variance)) for name, c in zip(names, profile.curves, strict=True)
    ]
    spectra = [(name, range(1, LEVELS + 1), own) for name, own in zip(names, powers, strict=True)]
    lags = [(axis, range(LAGS), row) for axis, row in zip("zyx", profile.correlation, strict=True) if row]
    plots = [
        _plot("Sigma against brightness", "brightness", curves),
        _plot("Power against that of white noise", "octave, from the finest to the coarsest", spectra),
        _plot("Correlation between pixels", "distance in pixels", lags),
    ]
    template = resources.files("denoise_cli.report").joinpath("assets/profile.html").read_text("utf-8")
    return jinja2.Environment(autoescape=True).from_string(template).render(
        version=VERSION, findings=findings(profile), plots=plots, width=_WIDTH, height=_HEIGHT,
        pattern=profile.sensor and _picture(profile.sensor),
    )  # fmt: skip


def _channel_names(profile: Profile) -> list[str]:
    count = len(profile.curves)
    return ["red", "green", "blue"] if count == 3 else [f"channel {at + 1}" for at in range(count)]


def _plot(title: str, across: str, lines: Sequence[Any]) -> dict[str, Any]:
    xs, ys = (np.concatenate([np.asarray(line[at], float) for line in lines]) for at in (1, 2))
    left, right = (xs.min(), xs.max()) if np.ptp(xs) else (xs[0] - 1, xs[0] + 1)
    step = 10.0 ** math.floor(math.log10(ys.max())) / 5
    bottom = step * min(round(ys.min() / step), 0)
    top = bottom + 4 * step * math.ceil((ys.max() - bottom) / (4 * step) + 0.01)

    def points(line: Line) -> list[tuple[float, float]]:
        return [
            (round(_WIDTH * (x - left) / (right - left), 1), round(_HEIGHT * (top - y) / (top - bottom), 1))
            for x, y in zip(*line[1:], strict=True)
        ]

    shares = np.linspace(0, 1, 4 if across.startswith("distance") else 5)
    return {
        "title": title,
        "across": across,
        "lines": [(line[0], _COLOURS[at % len(_COLOURS)], points(line)) for at, line in enumerate(lines)],
        "x_ticks": [(_WIDTH * share, f"{left + share * (right - left):.5g}") for share in shares],
        "y_ticks": [(_HEIGHT * (1 - at / 4), f"{bottom + at / 4 * (top - bottom):.3g}") for at in range(5)],
    }


def _pattern(sensor: Sensor) -> np.ndarray:
    return np.frombuffer(sensor.pattern, "<f4").reshape(sensor.shape)


def _picture(sensor: Sensor) -> str:
    pattern = _pattern(sensor)
    grey = np.clip(128 + 128 * pattern / (_PATTERN_SPAN * pattern.std() or 1), 0, 255).astype(np.uint8)
    picture = np.repeat(grey[..., np.newaxis], 3, axis=-1)
    for place in sensor.bad_pixels:
        picture[place] = 255, 0, 0
    return base64.b64encode(imagecodecs.png_encode(picture)).decode()
