"""Take one plane, volume or series through the stages around a method.

`Channels` or `Volumes` finds the valid pixels, removes artefacts, separates the colours and measures the
noise. Each grey block then passes through neighbours, method, refinement, blending back and findings. The
`paper` preset runs the published method with none of these.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.catalog import (
    SLICE_BY_SLICE,
)
from denoise_cli.engine.devices import CT, ULTRASOUND, Margins
from denoise_cli.engine.image import Block, Image
from denoise_cli.engine.methods.interface import Method
from denoise_cli.engine.methods.registry import load_method
from denoise_cli.engine.noise.model import NoiseKind, NoiseModel
from denoise_cli.engine.noise.whole import WholeNoise
from denoise_cli.engine.result import NO_PIXELS, REMOVED_LESS, UNMEASURED, Filtered, Removal, Result
from denoise_cli.engine.runtime import progress, spill
from denoise_cli.engine.runtime.tiling import Chunk
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages import blend_back
from denoise_cli.engine.stages.artefacts.patterns import pattern_in
from denoise_cli.engine.stages.channels import Channels
from denoise_cli.engine.stages.findings.restore import restore_findings

if TYPE_CHECKING:
    from denoise_cli.engine.stages.neighbours.merging import Slab
    from denoise_cli.engine.stages.neighbours.sequence import Merged
    from denoise_cli.engine.stages.volumes import Volumes

_GUIDE_TIME = 0.15  # The share of the time of `best` that goes to a volume's `standard` result.
_NOTABLY_LESS = 0.8  # A mean strength under this is worth a note.
_NO_FLAT_TISSUE = (
    f"{REMOVED_LESS}: the tissue is nowhere flat enough to tell noise from anatomy "
    "(give --sigma, or use mp-pca on the whole series)"
)
_TEXTURE = (
    f"{REMOVED_LESS}: even the flattest parts hold texture (give --sigma if you know the noise's level)"
)
_STRUCTURE = (
    f"{REMOVED_LESS}: the residual held structure (look at --residual, and give --sigma if it is noise)"
)


class Wanted(NamedTuple):
    """Whether the pixels are to be filtered, their noise mapped, and what was removed judged."""

    filters: bool = True
    noise_map: bool = False
    judge: bool = False


MEASURE_ONLY = Wanted(filters=False)


class Whole(NamedTuple):
    """What all the chunks of a plane or a volume share. `unchanged` says why none is to be filtered."""

    settings: Settings
    noise: WholeNoise | None
    found: Result
    unchanged: bool = False


def measure_whole(sample: Image, settings: Settings, shared: NoiseKind | None) -> Whole:
    sample, settings, note = _with_known_noise(sample, settings, shared)
    method = load_method(settings.method)
    if settings.preset == "paper":
        found = through_stages(sample, settings, shared, Wanted()).without_arrays()
        # The paper of `pixon-diffusion` measures noise against brightness, which holds in every chunk.
        sigma = settings.sigma if method.expects is ULTRASOUND else found.sigma
        found = replace(found, notes=found.notes * (found.sigma is None)).noted(note)
        return Whole(replace(settings, sigma=sigma), None, found, unchanged=found.sigma is None)
    parts = Channels(_despiked(sample, settings)[0], settings, method.expects, method.levels)
    if not parts.blocks:
        return Whole(settings, None, Result(NO_PIXELS, notes=(parts.unchanged,)), unchanged=True)
    parts.measure(shared)
    found = _as_measured(parts, noise_map=False).without_arrays().noted(note)
    found = found.noted(UNMEASURED * (found.sigma is None))
    return Whole(
        settings, parts.as_whole(), replace(found, sigma=found.sigma and (settings.sigma or found.sigma))
    )


def through_stages(window: Image, settings: Settings, shared: NoiseKind | None, wanted: Wanted) -> Result:
    """The result has its channels first. Raises Unsuitable if a series is to be taken volume by volume."""
    window, settings, note = _with_known_noise(window, settings, shared)
    return _staged(window, settings, shared, wanted).noted(note)


def chunk_through_stages(chunk: Image, whole: Whole, place: Chunk, wanted: Wanted) -> Result:
    """Its sigma and its kind of noise are those of the whole."""
    if whole.unchanged:
        return replace(whole.found, pixels=chunk.pixels, removal=Removal())
    if chunk.sigma_map is not None:
        from denoise_cli.engine.stages.known_noise import mapped_only

        chunk = mapped_only(chunk)
    noise = whole.noise and whole.noise._replace(chunk=place)
    result = _staged(chunk, whole.settings, None, wanted, noise)
    notes = (*whole.found.notes, *(note for note in result.notes if note != UNMEASURED))
    return replace(result, sigma=whole.found.sigma, kind=whole.found.kind or result.kind, notes=notes)


def _with_known_noise(
    window: Image, settings: Settings, shared: NoiseKind | None
) -> tuple[Image, Settings, str | None]:
    """Without a profile that does not fit, and then with a note."""
    if not settings.profile and window.sigma_map is None:
        return window, settings, None
    from denoise_cli.engine.stages.known_noise import mapped_only, misfit

    if note := misfit(window, settings):
        return (*_with_known_noise(window, replace(settings, profile=None), shared)[:2], note)
    window = mapped_only(window)
    if settings.preset == "paper" and not settings.sigma:  # The papers know one level.
        found = _staged(window, replace(settings, preset="standard"), shared, MEASURE_ONLY)
        settings = replace(settings, sigma=found.sigma)
    return window, settings, None


def _despiked(window: Image, settings: Settings) -> tuple[Image, int]:
    if not settings.despike:
        return window, 0
    from denoise_cli.engine.stages.artefacts.spikes import despiked

    return despiked(window, settings.share_removed)


def _as_measured(parts: "Channels | Volumes", noise_map: bool) -> Result:
    noise = next(filter(None, parts.assumed), None)
    return Result(
        parts.window.pixels, parts.sigma(), kind=noise.shared if noise else None, model=noise,
        sigma_map=parts.sigma_map() if noise_map else None, covariance=parts.covariance(),
    )  # fmt: skip


def _staged(
    given: Image,
    settings: Settings,
    shared: NoiseKind | None,
    wanted: Wanted,
    whole: WholeNoise | None = None,
) -> Result:
    method, is_paper = load_method(settings.method), settings.preset == "paper"
    window, spikes = _despiked(given, settings)
    parts = _separated(window, settings, method, whole)
    if parts.blocks and not is_paper:
        merged = _measured(parts, shared)
    if not parts.blocks:
        pixels = spill.zeros(window.pixels.shape, window.pixels.dtype)
        pixels[:] = given.pixels
        np.copyto(pixels, window.pixels, where=True if window.mask is None else window.mask)
        return Result(pixels, notes=() if spikes else (parts.unchanged,), spikes=spikes, removal=Removal())
    if not wanted.filters:
        return _as_measured(parts, wanted.noise_map)

    results: list[Filtered] = []
    for index in range(len(parts.blocks)):
        with progress.part((1 if is_paper else parts.filtering_time) / len(parts.blocks)):
            if is_paper:
                results.append(method.published(parts.blocks[index], parts.settings))
                parts.assumed.append(results[-1].noise)
            else:
                noisy, own = parts.blocks[index], merged[index]
                block = own.block if own else noisy
                if method.predicts_colour and isinstance(parts, Channels):
                    block = parts.predicted(block, results, merged[0].left if merged[0] else parts.assumed[0])
                results.append(
                    _block(
                        method, noisy, block, parts.assumed[index], own, parts.settings, whole and whole.chunk
                    )
                )
    removal, blind_kind = parts.assess(results) if wanted.judge else (None, None)
    result = parts.combine(results)
    if window.mask is not None:
        for at in np.ndindex(window.shape[:-3]):
            np.copyto(result.pixels[:, *at], given.pixels[:, *at], where=~window.mask[at])
    sigma_map = parts.sigma_map() if wanted.noise_map else None
    return replace(
        result, kind=result.kind or blind_kind, sigma_map=sigma_map, removal=removal, spikes=spikes
    )


def _separated(
    window: Image, settings: Settings, method: Method, whole: WholeNoise | None
) -> "Channels | Volumes":
    if len(window.shape) < 4:
        return Channels(window, settings, method.expects, method.levels, whole)
    from denoise_cli.engine.stages.volumes import Volumes

    return Volumes(window, settings)


def _measured(parts: "Channels | Volumes", shared: NoiseKind | None) -> "list[Merged | None]":
    """Measure the noise. Returns each block as merged with its neighbours, if it has any that help."""
    if not isinstance(parts, Channels) or not parts.window.adjacent:
        parts.measure(shared)
        return [None] * len(parts.blocks)
    from denoise_cli.engine.stages.adjacent import use_neighbours

    parts.measure(shared, in_sequence=True)
    return use_neighbours(parts, shared)


def _block(
    method: Method, block: Block, cleaner: Block, noise: NoiseModel | None, merged: "Merged | None",
    settings: Settings, chunk: Chunk | None,
) -> Filtered:  # fmt: skip
    """One grey block, under `standard` or `best`. The method gets the `cleaner` one, if it was `merged`."""
    if noise is None:
        return Filtered(block.pixels)
    if block.pixels.ndim == 4:  # A series is refined, and gets its findings back, component by component.
        return method.filter(block, noise, settings)
    margins = noise.device.margins_for(settings.method)
    left = _with_margins(merged.left if merged else noise, margins)
    result, remaining = _filtered(method, cleaner, left, merged and merged.slab, settings)
    if merged:
        remaining = (merged.left.sigma / noise.sigma) ** 2
    pixels, notes, removal = result.pixels, result.notes, None
    if block.peaks is not None:
        pixels = pixels + pattern_in(block.pixels - pixels, block.peaks)
    if margins.texture_share:
        pixels = blend_back.with_texture(
            block.pixels, pixels, margins.texture_share[settings.preset], remaining
        )
    if noise.confidence < 1 and blend_back.where_noise_shows(block, pixels, noise) < _NOTABLY_LESS:
        notes += (_NO_FLAT_TISSUE,)
    if not result.has_findings:
        single_pixels = not settings.parameters.get("repair")
        pixels = restore_findings(
            block.pixels, pixels, noise, block.valid, single_pixels=single_pixels, chunk=chunk
        )
    notes += (_TEXTURE,) * noise.lowered
    # The user's own level is not doubted. Volumes and CT slices have had checks of their own.
    is_stated = settings.states_level or noise.is_known
    if settings.strength <= 1 and not is_stated and pixels.ndim == 2 and noise.device is not CT:
        pixels, strength, removal = blend_back.unless_structured(block, pixels, noise)
        notes += (_STRUCTURE,) * (strength < 1)
    return replace(result, pixels=pixels, notes=notes, removal=removal)


def _with_margins(noise: NoiseModel, margins: Margins) -> NoiseModel:
    if margins.powers:
        bands = np.ones((len(margins.powers), 6), np.float32) if noise.bands is None else noise.bands
        noise = replace(noise, bands=bands * np.array(margins.powers, np.float32)[:, np.newaxis])
    return noise.scaled(margins.sigma)


def _filtered(
    method: Method, block: Block, noise: NoiseModel, slab: "Slab | None", settings: Settings
) -> tuple[Filtered, Array | float]:
    """The result of neighbours, method and refinement, and the share of the noise left to the last two."""
    block, noise, restore = method.domain(block, noise, settings)
    notes: tuple[str, ...] = ()
    if block.neighbours:
        from denoise_cli.engine.stages.neighbours.averaging import average_neighbours
        from denoise_cli.engine.stages.neighbours.filtering import filter_average

        if not isinstance(averaging := average_neighbours(block, noise), str):
            return filter_average(
                block, averaging, noise, settings, method.filter, by_level=method.expects is CT
            )
        notes = (f"{SLICE_BY_SLICE}: {averaging}",)
    guide_time = _GUIDE_TIME if settings.preset == "best" and block.pixels.ndim == 3 else 0
    with progress.part(guide_time or 1):
        pixels = method.filter(block, noise, settings).pixels
    if slab:
        from denoise_cli.engine.stages.neighbours.slab import refined_across_frames

        pixels = refined_across_frames(block, pixels, noise, slab, settings)
    elif settings.preset == "best":
        from denoise_cli.engine.stages.refine.by_noise_kind import refined

        with progress.part(1 - guide_time):
            pixels = refined(block, pixels, noise, settings)
    result = restore(pixels)
    return replace(result, notes=(*notes, *result.notes)), 1.0
