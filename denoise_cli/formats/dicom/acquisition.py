"""When and how each frame was acquired: what tells repeats of one position apart, and their order."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from itertools import accumulate
from typing import Any

from denoise_cli.formats.axes import Acquisition, Axis, Order
from denoise_cli.formats.dicom.dataset import DataSet
from denoise_cli.formats.dicom.diffusion import gradient
from denoise_cli.formats.dicom.frames import Frames
from denoise_cli.formats.timing import volume_step

_DAY = 86400
# PS3.5 6.2. ACR-NEMA put colons between the parts.
_TIME = re.compile(r"(\d\d):?(\d\d)?:?(\d\d(?:\.\d+)?)?")


def acquisition(frames: Frames, frame: int = 0) -> Acquisition:
    """From the functional groups of an enhanced image, or the top level of a classic one."""
    data, weighting = frames.data, gradient(frames, frame)
    order = acquisition_order(frames, frame)
    return Acquisition(
        diffusion=weighting.rounded() if weighting else (),
        echo=_echo_time(frames, frame),
        time=(order.time_point, order.cardiac_phase, order.frame_time, order.clock, order.trigger),
        image_type=(
            frames.group("MRImageFrameTypeSequence", frame).text("FrameType"),
            data.numbers("GEImageType"),
            # Siemens marks the b = 0 image and the weighted ones of a series differently, after value 3.
            *data.texts("ImageType")[:3],
        ),
        other=tuple(map(data.numbers, ("InversionTime", "FlipAngle"))),
    )


def acquisition_order(frames: Frames, frame: int = 0) -> Order:
    data, content = frames.data, frames.group("FrameContentSequence", frame)
    trigger = data.number("TriggerTime", 0.0)
    gated = data.number("CardiacNumberOfImages", 0) > 1 or data.texts("SeriesType")[:1] == ["GATED"]
    return Order(
        time_point=content.number("TemporalPositionIndex") or data.number("TemporalPositionIdentifier", 0.0),
        cardiac_phase=frames.group("CardiacSynchronizationSequence", frame).number(
            "NominalCardiacTriggerDelayTime", trigger if gated else 0.0
        ),
        frame_time=data.number("FrameReferenceTime", 0.0),
        clock=_clock(data, content),
        acquisition=content.number("FrameAcquisitionNumber") or data.number("AcquisitionNumber", 0.0),
        trigger=trigger,
        image_index=data.number("ImageIndex") or data.number("PhilipsAcquisitionOrder", 0.0),
        echo_time=next(iter(_echo_time(frames, frame)), 0.0),
        instance=data.number("InstanceNumber", 0.0),
    )


def contrast(data: DataSet, acquired: Acquisition) -> tuple[Any, ...]:
    """What all slices of a volume have in common."""
    numbers = ("EchoNumbers", "EchoTime", "TemporalPositionIdentifier", "GEImageType")
    return data.text("ImageType"), *(data.number(keyword, 0.0) for keyword in numbers), acquired.diffusion


def time_step(frames: Frames, role: Axis, firsts: Sequence[int]) -> float | None:
    """The seconds between the images that begin at these frames. For a single image, the repetition time."""
    data = frames.data
    if (cine := data.number("FrameTime", 0)) > 0:
        return float(cine / 1000)
    stated = frames.group("MRTimingAndRelatedParametersSequence").number("RepetitionTime")
    milliseconds = stated or data.number("RepetitionTime", 0)
    repetition = milliseconds / 1000 if milliseconds > 0 else None
    if len(increments := data.numbers("FrameTimeVector")) == frames.count > 1:  # PS3.3 C.7.6.5.1.2.
        start = acquisition_order(frames)
        orders = [start._replace(frame_time=time) for time in accumulate(increments)]
    elif len(firsts) > 1:
        orders = [acquisition_order(frames, frame) for frame in firsts]
    else:
        return repetition
    return volume_step(role, orders, repetition)


def _echo_time(frames: Frames, frame: int) -> tuple[float, ...]:
    stated = frames.group("MREchoSequence", frame).numbers("EffectiveEchoTime")
    return stated or frames.data.numbers("EchoTime")


def _clock(data: DataSet, content: DataSet) -> float:
    """The time of acquisition in seconds, which rises through midnight; 0 if it is not stated."""
    moment = content.text("FrameAcquisitionDateTime") or data.text("AcquisitionDateTime")
    day, time = moment[:8], _seconds(moment[8:])
    if time is None:
        day, time = data.text("AcquisitionDate"), _seconds(data.text("AcquisitionTime"))
    if time is None:
        return 0.0
    with suppress(ValueError):
        return date.fromisoformat(day.replace(".", "")).toordinal() * _DAY + time
    # With no date, a time long before the start of the series is on the next day.
    start = _seconds(data.text("SeriesTime") or data.text("StudyTime")) or 0
    return time + _DAY if time < start - _DAY / 2 else time


def _seconds(time: str) -> float | None:
    if not (parts := _TIME.match(time)):
        return None
    hours, minutes, seconds = map(float, parts.groups("0"))
    return 3600 * hours + 60 * minutes + seconds
