"""The options that decide a result's pixels, checked once for the command line and for Python."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from denoise_cli.engine.catalog import METHODS, PRESETS, Parameter
from denoise_cli.engine.profile import Profile

SHARED_OPTIONS = ("preset", "noise", "sigma", "strength", "despike")  # Every method takes these.


@dataclass(frozen=True)
class Settings:
    """Raises ValueError for a value the method does not take. Absent parameters get their defaults."""

    method: str
    preset: str = "standard"
    noise: str = "auto"
    sigma: float | None = None
    strength: float = 1.0
    parameters: Mapping[str, Any] = field(default_factory=dict)
    despike: bool = False
    profile: Profile | None = None

    def __post_init__(self) -> None:
        _check_choice("method", self.method, tuple(METHODS))
        method = METHODS[self.method]
        _check_choice("preset", self.preset, PRESETS)
        _check_choice("noise", self.noise, method.noises)
        _check_amount("strength", self.strength)
        if self.sigma is not None:
            _check_amount("sigma", self.sigma)
        for name in self.parameters:
            _check_choice("a parameter", name, tuple(known.name for known in method.parameters))
        complete = {
            known.name: _checked(known, self.parameters.get(known.name, known.default))
            for known in method.parameters
        }
        object.__setattr__(self, "parameters", complete)

    @property
    def across_slices(self) -> bool:
        """Whether a slice is to be denoised with its neighbours, if it has any."""
        return bool(self.parameters.get("across_slices")) and self.preset != "paper"

    @property
    def across_frames(self) -> bool:
        """The same for a frame."""
        return bool(self.parameters.get("across_frames")) and self.preset != "paper"

    @property
    def learns_pattern(self) -> bool:
        return self.across_frames and bool(self.parameters.get("destripe"))

    @property
    def share_removed(self) -> float:
        """How much of what the method finds to remove is taken out of the image."""
        return 0 if self.sigma == 0 else min(self.strength, 1)

    @property
    def states_level(self) -> bool:
        return self.sigma is not None or self.parameters.get("looks") is not None

    @property
    def boost(self) -> float:
        """Above strength 1, a method acts as if the noise were this many times stronger.

        Below 1 the method runs as usual, and part of what it removed is put back.
        """
        return max(float(self.strength), 1.0)


def _check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}")


def _check_amount(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number, 0 or more, not {value!r}")


def _checked(parameter: Parameter, value: Any) -> Any:
    if value is None:
        return parameter.default
    if parameter.choices:
        _check_choice(parameter.name, value, parameter.choices)
    if parameter.bounds:
        low, high = parameter.bounds
        whole = parameter.kind is int
        if not isinstance(value, Integral if whole else Real) or not low <= float(value) <= high:
            what = "a whole number" if whole else "a number"
            raise ValueError(f"{parameter.name} must be {what} from {low:g} to {high:g}, not {value!r}")
    return parameter.kind(value)
