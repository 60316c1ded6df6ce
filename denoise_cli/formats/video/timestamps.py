"""When each frame of a video is shown."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple, Self

from denoise_cli.formats.errors import FormatError

# Frames are evenly spaced if each is within this share of a step of its place. Rounding is allowed for too.
_EVEN_SHARE = 0.05


class Timing(NamedTuple):
    """`starts` and `end`, that of the last frame, are in units of `tick` seconds. `rate` is nominal."""

    starts: Sequence[int]
    end: int
    tick: Fraction
    rate: Fraction

    @classmethod
    def even(cls, count: int, rate: Fraction) -> Self:
        return cls(range(count), count, 1 / rate, rate)

    @property
    def durations(self) -> list[int]:
        return [after - before for before, after in pairwise([*self.starts, self.end])]

    @property
    def step(self) -> float | None:
        """The seconds from one frame to the next, or None if they vary."""
        if self._in_frames() == list(range(len(self.starts))):
            return float(1 / self.rate)
        steps = self.durations[:-1]
        mean = sum(steps) / len(steps)
        return float(mean * self.tick) if max(steps) - min(steps) <= _EVEN_SHARE * mean else None

    def at_one_rate(self) -> "Timing":
        """For AVI, which has a rate and no times. It can only leave out a frame, or start at 0."""
        if (numbers := self._in_frames()) is None:
            raise FormatError("AVI cannot hold its uneven frame times; name a .mkv or .mp4 output")
        return Timing(numbers, numbers[-1] + 1, 1 / self.rate, self.rate)

    def _in_frames(self) -> list[int] | None:
        """Each frame's number at the nominal rate, or None if some fall between."""
        frames_per_tick = self.tick * self.rate
        exact = [(start - self.starts[0]) * frames_per_tick for start in self.starts]
        numbers, allowed = [round(each) for each in exact], max(_EVEN_SHARE, float(frames_per_tick))
        fits = all(abs(each - number) <= allowed for each, number in zip(exact, numbers, strict=True))
        return numbers if fits and len(set(numbers)) == len(numbers) else None
