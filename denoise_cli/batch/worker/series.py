"""Settle once what all the files of a series share: the method, the class of device and the kind of noise.

Every job of a series reads the same few witnesses, so its result does not depend on how the work is cut up.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np

from denoise_cli.batch.model.job import InputFile, Series
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.worker.load import Sample, first_sample, load_samples
from denoise_cli.batch.worker.stacking import fits_whole, mr_volumes
from denoise_cli.engine.arrays import Array
from denoise_cli.engine.catalog import PLANE, SERIES_METHOD, Choice, by_modality, spread_over
from denoise_cli.engine.image import Image
from denoise_cli.engine.noise.model import NoiseKind
from denoise_cli.engine.pipeline import sensor_pattern, survey
from denoise_cli.engine.settings import Settings
from denoise_cli.formats import Header
from denoise_cli.formats.registry import FORMATS

T = TypeVar("T")

_last_answers: dict[str, tuple[Any, Any]] = {}  # A worker often gets several jobs of one series in a row.


def auto_choice(
    options: ProcessingOptions,
    sample: Sample,
    whole: Header,
    series: Series | None = None,
    image: Image | None = None,
) -> Choice:
    """`sample` is one image or volume, and `whole` describes all that are read with it."""
    choice = by_modality(sample.scan.modality)
    if not choice:
        from denoise_cli.engine.choice import choose

        header = sample.scan.header
        is_tomogram = FORMATS[header.format].affine or (
            header.is_tomographic and header.modality not in (None, "OPT")
        )

        def vote(images: Iterator[Image]) -> Choice:
            return choose(list(images) or [image or sample.image()], tomographic=is_tomogram)

        choice = _ask(options, series.witnesses if series else (), "method", vote)
        choice = _by_profile(choice, options, sample)
    if series and series.method and series.method != choice.method:
        return Choice(series.method, "the method that the rest of its series got", is_guess=True)
    if (volumes := mr_volumes(whole)) and choice.method != "ct-mixture":
        if not fits_whole(options, whole):
            reason = f"its {volumes} volumes are too large for {SERIES_METHOD}, so {choice.method} was used"
            return replace(choice, reason=f"{reason}; raise --max-pixels to denoise across the volumes")
        return Choice(SERIES_METHOD, f"a series of {volumes} volumes")
    settings = options.settings.get(choice.method, Settings(choice.method))
    may_be_still = (
        choice.method == "laplace-map" and whole.axes == ("time", *PLANE) and settings.across_frames
    )
    if may_be_still and (SERIES_METHOD in options.settings or not options.settings):
        from denoise_cli.engine.choice import is_long_and_still

        if is_long_and_still(image or sample.image()):
            return Choice(SERIES_METHOD, f"a still scene in {whole.shape[0]} frames")
    return choice


def _by_profile(blind: Choice, options: ProcessingOptions, sample: Sample) -> Choice:
    """A profile says more of the device than one picture does, whose texture may pass for speckle."""
    profile, header = options.profile, sample.scan.header
    if not profile or len(profile.curves) != (1 if sample.scan.channel_axis is None else header.channels):
        return blind
    if profile.sensor and profile.sensor.shape == header.shape[-2:]:
        return Choice("ir-hybrid", "the profile holds the sensor's fixed pattern")
    if blind.method in ("laplace-map", "pixon-diffusion") and profile.kind != "log-speckle":
        method = "pixon-diffusion" if profile.kind == "speckle" else "laplace-map"
        return Choice(method, f"the profile's noise is {profile.kind}")
    return blind


def shared_noise(options: ProcessingOptions, settings: Settings, series: Series | None) -> NoiseKind | None:
    """For a 2-D method. What the finished slices got wins, so that a late slice is treated as they were."""
    if not series or not series.alike or settings.preset == "paper":
        return None
    found = _ask(options, series.alike, "noise", lambda images: survey(images, settings), settings)
    return NoiseKind(series.noise) if series.noise and series.noise != (found and found.name) else found


def shared_pattern(options: ProcessingOptions, settings: Settings, series: Series | None) -> Array | None:
    """The fixed pattern of the sensor that took a folder of frames."""
    if not series or not series.runs or not settings.learns_pattern:
        return None

    def learn(images: Iterator[Image]) -> Array | None:
        return sensor_pattern(list(islice(images, len(run))) for run in series.runs)

    return _ask(options, list(chain(*series.runs)), "pattern", learn)


def noise_by_volume(
    options: ProcessingOptions, settings: Settings, sample: Sample
) -> dict[int, NoiseKind | None]:
    """For each volume of the sample's file, the kind that the volumes of its channel share."""
    header, channels = sample.scan.header, defaultdict(list)
    for part, index in enumerate(np.ndindex(header.shape[:-3])):
        channels[tuple(at for at, role in zip(index, header.axes, strict=False) if role == "channel")].append(
            part
        )
    kinds: dict[int, NoiseKind | None] = {}
    for parts in channels.values():
        chosen = spread_over(parts) if len(parts) > 1 else [-1]
        samples = zip(range(max(chosen) + 1), load_samples(options, sample.source.alone()), strict=False)
        kinds |= dict.fromkeys(
            parts, survey((each.image() for at, each in samples if at in chosen), settings)
        )
    return kinds


def _ask(
    options: ProcessingOptions, witnesses: Sequence[InputFile], topic: str,
    question: Callable[[Iterator[Image]], T], *context: object,
) -> T:  # fmt: skip
    """A witness that cannot be read is left out. It fails in its own job."""

    def images() -> Iterator[Image]:
        for source in witnesses:
            with suppress(Exception):
                if not source.problem:
                    yield first_sample(options, source.alone()).image()

    key = (
        [(source.key, source.stat_signature, source.problem) for source in witnesses],
        options.command,
        context,
    )
    known, answer = _last_answers.get(topic, (None, None))
    if not witnesses or known != key:
        _last_answers[topic] = key, (answer := question(images()))
    return answer
