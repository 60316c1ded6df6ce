"""Tell the unit of an MR phase image, and convert it to radians."""

import math

# A full turn in the units that scanners and converters write, each centred on zero or starting from it:
# degrees, milliradians (GE, Philips), and integers of 8, 10, 12, 13 and 16 bits (Siemens has 12 and 13).
_TURNS = 360, 2000 * math.pi, 256, 1024, 4096, 8192, 65536
_SLACK = 0.03  # Of a turn. Noise takes the phase of air this close to both ends of its range.
_WIDER_THAN_TURNS = 2.1  # A narrower span may be in turns or in half turns.
_BY_NAME = {
    **dict.fromkeys(("rad", "radian", "radians"), 2 * math.pi),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), 360.0),
    "mrad": 2000 * math.pi,
}
_MOST_TURNS = (
    200  # Unwrapped phase spans fewer. Siemens' integers span 650 or more if they are taken as radians.
)


def radians_per_unit(lowest: float, highest: float, unit: str | None = None) -> float:
    """By the `unit` that a sidecar names, else by the range of the values. Raises ValueError if in doubt."""
    span, values = highest - lowest, f"values from {lowest:g} to {highest:g}"
    if turn := _BY_NAME.get((unit or "").strip().lower()):
        if span > _MOST_TURNS * turn:
            raise ValueError(f"{values} cannot be in {unit}, as its sidecar says; correct Units")
        return 2 * math.pi / turn
    if span > _WIDER_THAN_TURNS and is_within_a_turn(lowest, highest):
        return 1.0
    for turn in _TURNS:
        for start in (0, -turn / 2):
            if max(abs(lowest - start), abs(highest - start - turn)) <= _SLACK * turn:
                return 2 * math.pi / turn
    raise ValueError(
        f'{values} fit no unit of phase; convert it to radians, and write "Units": "rad" in its sidecar'
    )


def is_within_a_turn(lowest: float, highest: float) -> bool:
    """If they are radians."""
    turn = 2 * math.pi * (1 + _SLACK)
    return highest - lowest <= turn and max(-lowest, highest) <= turn
