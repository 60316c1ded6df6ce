"""Apply a method to any array: stacks, colour, masks, missing values and strength are handled here."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from denoise_cli.engine.assess import assess, blind, pooled
from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.content.mosaic import mosaic_period, sites
from denoise_cli.engine.content.sparse_counts import with_total
from denoise_cli.engine.data.axes import Stack, real_array
from denoise_cli.engine.data.image import REMOVED_LESS, UNMEASURED, WRAPPED, DenoiseResult, Image, Removal
from denoise_cli.engine.data.neighbours import Neighbours
from denoise_cli.engine.methods.analysis import Analysis
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.planes import Planes, method_module
from denoise_cli.engine.residual.caution import unless_structured
from denoise_cli.engine.residual.findings import restore_findings
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.blas import one_blas_thread
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.transforms import colour


@one_blas_thread()
def denoise(
    image: ArrayLike,
    settings: Settings,
    *,
    mask: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    modality: str | None = None,
    noise_map: bool = False,
    neighbours: Neighbours | None = None,
    judge: bool = False,
    mosaic: bool = True,
) -> DenoiseResult:
    """Denoise the last two spatial axes, or three for a 3-D method; earlier axes are a stack.

    `mask` chooses the pixels that are changed. Those that are not `valid` or not finite are also never read.
    Neither has a channel axis, and both may leave out leading axes. `modality` is DICOM's code, such as
    "CT". The result is float64 for float64 input, so that no digits are lost, and float32 otherwise.
    `neighbours` gives the slices that `ct-mixture` may use with each grey item. `judge` asks for the
    result's `removal`. Without `mosaic`, no pattern of colour filters is looked for.
    """
    dimensions = METHODS[settings.method].dimensions
    stack = Stack(image, dimensions, valid, spacing, channel_axis, mask)
    if ((settings.strength == 0 or settings.sigma == 0) and not noise_map) or stack.items.size == 0:
        return DenoiseResult(stack.as_given(stack.items).copy(), settings.sigma, removal=Removal())
    if mosaic and channel_axis is None and (period := mosaic_period(stack.items, modality)) > 1:
        one_site = partial(denoise, modality=modality, noise_map=noise_map, judge=judge)
        return by_site(one_site, period, image, settings, mask, valid, spacing)
    sigma_map = np.zeros(stack.items.shape, np.float32) if noise_map else None

    def one(item: int) -> DenoiseResult:
        # Each channel of each item reports its own progress as a whole.
        with progress.part(1 / (len(stack) * len(stack.items))):
            beside = neighbours(item) if neighbours and channel_axis is None else ()
            denoised = _denoise_item(stack, item, modality, settings, noise_map, beside, judge)
        if sigma_map is not None and denoised.sigma_map is not None:
            sigma_map[:, item] = denoised.sigma_map
        return replace(denoised, sigma_map=None)

    def into_result(item: int) -> DenoiseResult:
        denoised = one(item)
        result[:, item] = denoised.pixels
        return replace(denoised, pixels=result[:, item])

    if len(stack) == 1:
        results = [one(0)]
        result = results[0].pixels
    else:
        result, items = np.empty_like(stack.items, order="C"), range(len(stack))
        # Volumes take turns, each on all cores, so that memory grows with one volume.
        results = each(into_result, items) if dimensions == 2 else [into_result(item) for item in items]
    measured = [denoised for denoised in results if denoised.sigma is not None]
    return DenoiseResult(
        stack.as_given(result),
        statistics.median(denoised.sigma or 0 for denoised in measured) if measured else None,
        _notes(results),
        noise=measured[len(measured) // 2].noise if measured else None,
        sigma_map=None if sigma_map is None else stack.as_given(sigma_map),
        removal=pooled(denoised.removal for denoised in results),
        no_counts=_no_counts(results),
    )


def by_site(
    denoiser: Callable[..., DenoiseResult], period: int, image: ArrayLike, settings: Settings,
    mask: ArrayLike | None, valid: ArrayLike | None, spacing: Sequence[float] | None,
) -> DenoiseResult:  # fmt: skip
    """Denoise the pixels under each filter of a colour mosaic as an image of their own."""
    source = real_array(image)
    pixels, sigma_map, results = np.empty_like(source, order="C"), None, []
    for site in sites(period, mask, valid, spacing):
        with progress.part(1 / period**2):
            denoised = denoiser(
                source[site.at],
                settings,
                mask=site.mask,
                valid=site.valid,
                spacing=site.spacing,
                mosaic=False,
            )
        pixels[site.at] = denoised.pixels
        if denoised.sigma_map is not None:
            sigma_map = np.zeros(source.shape, np.float32) if sigma_map is None else sigma_map
            sigma_map[site.at] = denoised.sigma_map
        results.append(replace(denoised, pixels=pixels[site.at], sigma_map=None))
    sigmas = [denoised.sigma for denoised in results if denoised.sigma is not None]
    return DenoiseResult(
        pixels,
        statistics.median(sigmas) if sigmas else None,
        (*_notes(results), f"a raw colour mosaic, denoised as {period**2} interleaved images"),
        noise=next((denoised.noise for denoised in results if denoised.noise), None),
        sigma_map=sigma_map,
        removal=pooled(denoised.removal for denoised in results),
        no_counts=_no_counts(results),
    )


def _no_counts(results: list[DenoiseResult]) -> float | None:
    return min((denoised.no_counts for denoised in results if denoised.no_counts is not None), default=None)


def _denoise_item(
    stack: Stack, item: int, modality: str | None, settings: Settings, noise_map: bool,
    neighbours: Sequence[Image], judge: bool,
) -> DenoiseResult:  # fmt: skip
    """One image or volume, channels first. The result shares no memory with the stack."""
    channels, valid, chosen = stack.items[:, item], stack.valid(item), stack.chosen(item)
    if chosen is not None and (settings.preset == "paper" or not chosen.any()):
        valid = chosen if valid is None else valid & chosen  # The papers measure only what they filter.
    planes = Planes(channels, valid, stack.spacing, modality, settings, neighbours)
    if not planes.images:
        return DenoiseResult(
            channels.copy(), notes=(WRAPPED if planes.wrapped else UNMEASURED,), removal=Removal()
        )

    results: list[DenoiseResult] = []
    variances: list[Image] = []
    analyses: list[Analysis[NoiseModel]] = []
    if settings.preset == "paper":
        for masked in planes.images:
            results.append(method_module(settings).published(masked, planes.settings))
            even = Analysis(masked, NoiseModel("white", results[-1].sigma or 0))
            variances += [planes.variances(even)] if noise_map else []
    else:
        luminance = None
        for analysis in planes.analyses():
            variances += [planes.variances(analysis)] if noise_map else []
            results.append(_denoise_plane(replace(analysis, luminance=luminance), planes.settings))
            if planes.mixed and luminance is None:
                luminance = Analysis(replace(analysis.masked, pixels=results[0].pixels), analysis.noise)
            analyses.append(Analysis(analysis.masked, analysis.noise, is_green=analysis.is_green))

    removal, kind = None, None
    if judge and settings == blind(settings):
        removal, kind = assess(planes, results, planes, analyses, chosen)
    elif judge:
        again = Planes(channels, valid, stack.spacing, modality, blind(settings))
        removal, kind = assess(planes, results, again, again.analyses(), chosen)

    if analyses and analyses[0].is_green:
        magenta = colour.MAGENTA_IN_LUMINANCE * results[2].pixels
        results[0] = replace(results[0], pixels=results[0].pixels + magenta)
    out = _recombined(channels, planes, results)
    for denoised_plane, channel, masked, counts in zip(
        out, channels, planes.images, planes.counts, strict=True
    ):
        if counts and not np.array_equal(denoised_plane, channel):
            denoised_plane[:] = with_total(channel, denoised_plane, masked.valid, counts)
        for changed in (masked.valid, chosen):
            if changed is not None:
                np.copyto(denoised_plane, channel, where=~changed)
    measured = [denoised for denoised in results if denoised.sigma is not None]
    sigma = planes.total_sigma([denoised.sigma for denoised in results])
    return DenoiseResult(
        out,
        sigma and (settings.sigma or sigma),
        tuple(note for denoised in measured or results for note in denoised.notes),
        max(denoised.repaired for denoised in results),
        results[0].description,
        (measured[0].noise if measured else None) or kind,
        planes.sigma_maps(variances) if noise_map else None,
        removal=removal,
        no_counts=min((counts.zero for counts in planes.counts if counts), default=None),
    )


def _denoise_plane(analysis: Analysis[NoiseModel], settings: Settings) -> DenoiseResult:
    """One grey plane or volume, under `standard` or `best`."""
    masked, noise = analysis.masked, analysis.noise
    if noise is None:
        notes = () if analysis.repaired or analysis.stripe_variance else (UNMEASURED,)
        return DenoiseResult(masked.pixels, notes=notes, repaired=analysis.repaired)
    denoised = method_module(settings).denoise(analysis, noise, settings)
    single_pixels = not settings.parameters.get("repair")
    pixels = denoised.pixels
    if not denoised.has_findings:
        pixels = restore_findings(masked.pixels, pixels, noise, masked.valid, single_pixels=single_pixels)
    doubts: tuple[str, ...] = (
        (f"{REMOVED_LESS}: even the flattest parts hold texture",) if noise.lowered else ()
    )
    removal = None
    # The user's own level is not doubted. Volumes and CT slices have checks of their own.
    if settings.strength <= 1 and settings == blind(settings) and pixels.ndim == 2 and noise.streaks is None:
        pixels, strength, removal = unless_structured(masked, pixels, noise)
        doubts += (f"{REMOVED_LESS}: the residual held structure",) if strength < 1 else ()
    return replace(
        denoised,
        notes=denoised.notes + doubts,
        pixels=pixels,
        sigma=analysis.sigma,
        repaired=analysis.repaired,
        noise=noise.kind,
        removal=removal,
    )


def _recombined(
    channels: NDArray[np.floating], planes: Planes, results: list[DenoiseResult]
) -> NDArray[np.floating]:
    """The denoised channels in real units, at the chosen strength."""
    strength = 0 if planes.settings.sigma == 0 else min(planes.settings.strength, 1)
    if planes.mixed or planes.exponent or strength < 1 or channels.dtype != np.float32:
        pairs = zip(results, planes.images, strict=True)
        changes = np.stack([denoised.pixels - masked.pixels for denoised, masked in pairs])
        changes *= np.float32(strength)
        if planes.exponent:
            np.ldexp(changes, planes.exponent, out=changes)
        return np.add(channels, colour.recombine(changes) if planes.mixed else changes, order="C")
    if len(results) == 1 and not np.may_share_memory(results[0].pixels, channels):
        return np.ascontiguousarray(results[0].pixels, np.float32)[np.newaxis]
    return np.stack([denoised.pixels for denoised in results], dtype=np.float32)


def _notes(results: list[DenoiseResult]) -> tuple[str, ...]:
    notes = dict.fromkeys(note for denoised in results for note in denoised.notes)
    unmeasured = sum(UNMEASURED in denoised.notes for denoised in results)
    if 0 < unmeasured < len(results):
        del notes[UNMEASURED]
        notes[f"no noise could be measured in {unmeasured} of {len(results)} images; those are unchanged"] = (
            None
        )
    if repaired := sum(denoised.repaired for denoised in results):
        notes[f"{repaired} dead or hot {'pixel' if repaired == 1 else 'pixels'} repaired"] = None
    if descriptions := [denoised.description for denoised in results if denoised.description]:
        notes[descriptions[len(descriptions) // 2]] = None
    return tuple(notes)
