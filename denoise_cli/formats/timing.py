"""The time from one volume of a DICOM series to the next, which is not always the repetition time."""

from collections.abc import Sequence
from itertools import pairwise

from denoise_cli.formats.axes import Axis, Order

# A measured step within this many seconds of the repetition time confirms it, as in dcm2niix.
_CONFIRMING_SECONDS = 0.05
# Volumes are evenly spaced in time if no interval differs from their mean by more than this fraction.
_EVEN_FRACTION = 0.05
# No scanner acquires a volume in fewer seconds, so a shorter repetition time is that between pulses.
_SHORTEST_VOLUME_SECONDS = 0.05


def volume_step(role: Axis, orders: Sequence[Order], repetition_time: float | None) -> float | None:
    """In seconds, for volumes along an axis of this role. None if they are uneven in time, or it is unknown.

    Along an axis that is not time, the repetition time stands in where nothing better is known.
    """
    plausible = repetition_time if (repetition_time or 0) >= _SHORTEST_VOLUME_SECONDS else None
    if role in ("echo", "space"):
        return repetition_time
    if role not in ("time", "diffusion") or not (times := _times(orders, role)):
        return plausible
    intervals = [after - before for before, after in pairwise(times)]
    mean = sum(intervals) / len(intervals)
    rounding = 1.0 if all(time == round(time) for time in times) else 0.0  # Some clocks give whole seconds.
    if plausible and abs(mean - plausible) <= max(_CONFIRMING_SECONDS, rounding / len(times)):
        return plausible
    if all(abs(interval - mean) < max(_EVEN_FRACTION * mean, rounding) for interval in intervals):
        return round(mean, 6)
    return None if role == "time" else plausible


def _times(orders: Sequence[Order], role: Axis) -> list[float]:
    """Each volume's time in seconds, from the first attribute that rises through them; else empty."""
    clock = [order.clock for order in orders]
    phase, frame, trigger = (
        [getattr(order, name) / 1000 for order in orders]
        for name in ("cardiac_phase", "frame_time", "trigger")
    )
    # GE gives all volumes of a dynamic series one acquisition time, and their delays as trigger times.
    candidates = (phase, clock, frame, trigger) if role == "time" else (clock,)
    return next((times for times in candidates if times == sorted(times) and times[0] < times[-1]), [])
