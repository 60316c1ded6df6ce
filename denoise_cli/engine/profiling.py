"""Measure a noise profile: from repeats, from clean twins, or from the blind estimates of many images."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Mask
from denoise_cli.engine.catalog import METHODS, PLANE, VOLUME, spread_over
from denoise_cli.engine.choice import choose
from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.image import Image
from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.known.differences import difference
from denoise_cli.engine.noise.known.evidence import Evidence, evidence_in, pooled_profile, sampled
from denoise_cli.engine.noise.known.models import BRIGHTNESS_WINDOW, holds_far_less
from denoise_cli.engine.noise.known.spectra import bands_in, correlation_in
from denoise_cli.engine.pipeline import measure
from denoise_cli.engine.profile import BLIND, REPEATS, TWINS, Profile
from denoise_cli.engine.result import Result
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.artefacts.flat_field import sensor_in
from denoise_cli.engine.stages.mask.foreground import foreground_mask

_MOST_PAIRS = 12  # Of the frames of one scene. They give the variance of a small frame to under 1%.
_FRAMES_APART = 3  # Cameras average consecutive frames, whose noise is then alike.
_MOST_SLICES = 48
_MOST_SENSOR_FRAMES = 256


class Unmeasurable(Exception):
    """Why the images give no profile."""


def parts_of(image: Image) -> list[Image]:
    """Its volumes, or if it has no depth its planes."""
    axes = VOLUME if image.axes[-3:] == VOLUME else PLANE
    return [image.part(at, axes=axes) for at in np.ndindex(image.shape[: -len(axes)])]


def from_repeats(scans: Sequence[Image]) -> Profile:
    """Several scans show the same scene, part by part. Of a single one, the volumes or frames do."""
    repeats = [parts_of(scan) for scan in scans]
    if len(repeats) == 1:
        (frames,) = repeats
        if len(frames) == 1 and len(frames[0].shape) == 3:
            frames = [frames[0].part((z,), axes=PLANE) for z in range(frames[0].shape[0])]
        repeats = [[frame] for frame in frames]
    if len(repeats) < 2:
        raise Unmeasurable("--repeats needs two images of one scene, or one file with several frames")
    apart = min(len(repeats) // 2, _FRAMES_APART)
    pairs = [pair for both in zip(repeats, repeats[apart:], strict=False) for pair in zip(*both, strict=True)]
    everything = [part for parts in repeats for part in parts]
    profile = _direct(spread_over(pairs, _MOST_PAIRS), REPEATS, len(everything))
    first = everything[0]
    if first.pixels.shape[:-2] == (1,) and first.modality in (None, "TG", "OT"):
        stack = np.stack([frame.pixels[0] for frame in spread_over(everything, _MOST_SENSOR_FRAMES)])
        profile = replace(profile, sensor=sensor_in(stack.astype(np.float32)))
    return profile


def from_twins(twins: Iterable[tuple[Image, Image]]) -> Profile:
    """Each noisy image comes with its clean one, of the same shape."""
    pairs = (
        pair
        for both in twins
        for pair in spread_over(list(zip(*map(parts_of, both), strict=True)), _MOST_PAIRS)
    )
    return _direct(pairs, TWINS)


def _direct(pairs: Iterable[tuple[Image, Image]], source: str, images: int = 0) -> Profile:
    found, witness = [], None
    for noisy, other in pairs:
        first, second = map(_as_slices, (noisy, other))
        valid, other_valid = _measured(first), second.valid if source == TWINS else _measured(second)
        noise = difference(first.pixels, second.pixels, valid, other_valid, is_clean=source == TWINS)
        if evidence := evidence_in(noise):
            found.append(evidence)
            witness = witness or noisy
    if witness is None:
        raise Unmeasurable("the images are too small, or do not differ, so they show no noise")
    kind = _blind(witness, noise_map=False).noise
    profile = pooled_profile(found, source, images or len(found), kind, witness.modality)
    if kind == "speckle" and profile.curves[0].variance[-1] <= profile.curves[0].variance[0]:
        profile = pooled_profile(found, source, profile.images, None, witness.modality)
    if holds_far_less(profile, witness.pixels, witness.valid):
        raise Unmeasurable("the images differ by far more than their noise; they must show the same scene")
    return profile


def _as_slices(image: Image) -> Image:
    """A plane becomes a volume of one slice, and a deep volume gives its middle."""
    if len(image.shape) == 2:
        return image.part((np.newaxis,), axes=VOLUME)
    start = max(image.shape[0] - _MOST_SLICES, 0) // 2
    return image.part((slice(start, start + _MOST_SLICES),))


def _measured(image: Image) -> Mask:
    """Without the blank surround, and what the user's mask leaves out."""
    known = np.asarray(np.isfinite(image.pixels).all(axis=0))
    known &= True if image.valid is None else image.valid
    for plane, own in zip(image.pixels.mean(axis=0), known, strict=True):
        if own.any() and (foreground := foreground_mask(plane, own)) is not None:
            own &= foreground
    return known if image.mask is None else known & image.mask


def _blind(image: Image, *, noise_map: bool) -> Result:
    method = choose([image], tomographic=len(image.shape) == 3).method
    if len(image.shape) == 2 and METHODS[method].dimensions == 3 and image.modality != "MR":
        method = "laplace-map"
    harmless = {"repair": False, "destripe": False} if method == "ir-hybrid" else {}
    return measure(image, Settings(method, parameters=harmless), noise_map=noise_map)


def from_estimates(images: Iterable[Image]) -> Profile:
    found, kinds, modality = [], Counter[str | None](), None
    for part in _some_parts(images):
        result = _blind(part, noise_map=True)
        if evidence := _evidence_of_estimate(part, result):
            found.append(evidence)
            kinds[result.noise] += 1
            modality = part.modality
    if not found:
        raise Unmeasurable("no noise could be measured in these images")
    return pooled_profile(found, BLIND, len(found), max(kinds, key=kinds.__getitem__), modality)


def _some_parts(images: Iterable[Image]) -> Iterator[Image]:
    for image in images:
        yield from spread_over(parts_of(image))


def of_estimate(image: Image, result: Result) -> Profile | None:
    evidence = _evidence_of_estimate(image, result)
    return evidence and pooled_profile([evidence], BLIND, 1, result.noise, image.modality)


def _evidence_of_estimate(image: Image, result: Result) -> Evidence | None:
    """`result` is what `measure` gave for the image, with its noise map."""
    if result.model is None or result.sigma_map is None:
        return None
    deviations = image.channels_first(result.sigma_map)
    places = tuple(np.array(spread_over(list(np.ndindex(image.shape[:-2])), _MOST_SLICES), int).T)
    pixels, deviations = (
        values[:, *places].reshape(len(values), -1, *image.shape[-2:])
        for values in (image.pixels, deviations)
    )
    if not (valid := deviations[0] > 0).any():
        return None
    filled = np.stack([fill_invalid(np.ascontiguousarray(own, np.float32), valid) for own in pixels])
    brightness = sampled(local_mean(filled, BRIGHTNESS_WINDOW), valid)
    variance, model = np.square(sampled(deviations, valid)), result.model
    if model.kind == "rician":  # The map is that of one channel, and a curve is that of the magnitudes.
        variance *= rician.magnitude_variance(
            (brightness / np.sqrt(variance)).astype(np.float32), model.coils
        )
    spectrum = result.covariance
    if spectrum is None:
        spectrum = np.multiply.outer(bands_in(model), np.eye(len(pixels)))
    correlation = correlation_in(model).copy()
    if model.correlation is None and model.axis_spectra is None:
        correlation[0] = np.nan
    return Evidence(brightness, variance, spectrum, correlation)
