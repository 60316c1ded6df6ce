"""The one driver: cut an image into windows, and take each through the stages around a method.

For each window, `Channels` or `Volumes` finds the valid pixels, removes artefacts, separates the colours and
measures the noise. Each grey block then passes through neighbours, method, refinement, blending back and
findings. The `paper` preset runs the published method with none of these.
"""

import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.catalog import (
    METHODS,
    NEIGHBOURS,
    PLANE,
    SLICE_BY_SLICE,
    WITNESSES,
    Role,
    pattern_runs,
    spread_over,
)
from denoise_cli.engine.devices import CT, Margins
from denoise_cli.engine.image import Block, Image
from denoise_cli.engine.methods.interface import Method
from denoise_cli.engine.methods.registry import load_method
from denoise_cli.engine.noise.model import NoiseKind, NoiseModel, Unsuitable
from denoise_cli.engine.result import FELL_BACK, REMOVED_LESS, UNMEASURED, Filtered, Removal, Result, pooled
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.blas import one_blas_thread
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages import blend_back
from denoise_cli.engine.stages.artefacts.patterns import pattern_in
from denoise_cli.engine.stages.channels import Channels
from denoise_cli.engine.stages.findings.restore import restore_findings
from denoise_cli.engine.windows import Window, windows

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
_PATTERN = "the sensor's fixed pattern was learned from the moving scene"
_PROFILED_PATTERN = "the sensor's fixed pattern was taken from the profile"
_MAPS = "sigma_map", "rank_map"  # The fields of a result that are shaped like its pixels.
_STRUCTURE = (
    f"{REMOVED_LESS}: the residual held structure (look at --residual, and give --sigma if it is noise)"
)


def denoise(
    image: Image, settings: Settings, shared: NoiseKind | None = None, *, noise_map: bool = False,
    judge: bool = False,
) -> Result:  # fmt: skip
    """The result is laid out as the image's array was. It is float64 for float64 input, else float32.

    `shared` is the kind of noise in the series that the image is part of, if it is only a part. `judge` asks
    for the result's `removal`.
    """
    if settings.share_removed == 0 and not noise_map:
        return Result(image.as_given(image.pixels).copy(), settings.sigma, removal=Removal())
    return _run(image, settings, shared, noise_map, judge, filters=True)


def measure(
    image: Image, settings: Settings, shared: NoiseKind | None = None, *, noise_map: bool = False
) -> Result:
    """What `denoise` would say of the noise under `standard`. The pixels are the image's own."""
    return _run(image, replace(settings, preset="standard"), shared, noise_map, judge=False, filters=False)


@one_blas_thread()
def survey(images: Iterable[Image], settings: Settings) -> NoiseKind | None:
    """The commonest kind of noise and class of device among some planes or volumes of one series."""
    blind, kinds = replace(settings, preset="standard", sigma=None, profile=None), Counter[NoiseKind]()
    for image in images if settings.preset != "paper" else ():
        if image.modality == "CT" and len(image.shape) == 2 and settings.noise in ("auto", "correlated"):
            return NoiseKind("correlated", CT)  # The header has settled it.
        found, _ = windows(image, METHODS[settings.method].dimensions)
        kind = (
            _window(found[len(found) // 2].read(), blind, None, False, False, False).kind if found else None
        )
        kinds.update([kind] if kind else [])
    commonest = max(kinds, key=kinds.__getitem__, default=None)
    if commonest and commonest.name == "white":
        # A fit that can show nothing more says white, and correlated noise includes that case.
        general = NoiseKind("correlated", commonest.device)
        return general if 2 * kinds[general] > kinds[commonest] else commonest
    return commonest


@one_blas_thread()
def sensor_pattern(runs: Iterable[Sequence[Image]]) -> Array | None:
    """The offsets that a sensor adds to every frame, from runs of consecutive grey frames of one size."""
    from denoise_cli.engine.stages.artefacts.fixed_pattern import learn_pattern

    stacks = []
    for run in filter(None, runs):
        if run[0].channel_axis is not None:
            return None
        frames = (np.where(True if f.valid is None else f.valid, f.pixels[0], np.nan) for f in run)
        stacks.append(np.stack([frame.astype(np.float32) for frame in frames]))
    return learn_pattern(stacks) if stacks else None


@one_blas_thread()
def _run(
    image: Image, settings: Settings, shared: NoiseKind | None, noise_map: bool, judge: bool, filters: bool
) -> Result:
    if not image.pixels.size:
        empty = image.as_given(image.pixels).copy()
        return Result(empty, settings.sigma, sigma_map=empty if noise_map else None, removal=Removal())
    dimensions = METHODS[settings.method].dimensions
    across: list[Role] = ["time"] if settings.across_frames else []
    across += ["space"] if settings.across_slices and (filters or image.modality != "CT") else []
    sensor = settings.profile.sensor if settings.profile and settings.parameters.get("destripe") else None
    if is_profiled := bool(sensor and sensor.shape == image.shape[-2:] and settings.preset != "paper"):
        assert sensor is not None
        image = replace(image, pattern=np.frombuffer(sensor.pattern, "<f4").reshape(sensor.shape))
    if settings.learns_pattern and image.axes == ("time", *PLANE) and image.pattern is None:
        runs = pattern_runs(image.shape[0])
        image = replace(image, pattern=sensor_pattern([image.part((at,)) for at in run] for run in runs))
    found, period = windows(image, dimensions, across, NEIGHBOURS[settings.preset])
    kinds: dict[tuple[int, ...], NoiseKind | None] = dict.fromkeys(
        (window.channel for window in found), shared
    )
    for channel in kinds if not shared and dimensions < 4 else ():
        if len(own := [window for window in found if window.channel == channel]) > period**2:
            witnesses = spread_over(own, WITNESSES if dimensions == 2 else 1)
            kinds[channel] = survey((window.read() for window in witnesses), settings)

    shape, is_one = image.pixels.shape, len(found) == 1
    pixels = image.pixels if is_one or not filters else np.empty(shape, image.pixels.dtype)
    maps: dict[str, Any] = {"sigma_map": np.zeros(shape, np.float32)} if noise_map else {}

    def one(window: Window) -> Result:
        nonlocal pixels
        with progress.part(1 / len(found)):
            result = _window(window.read(), settings, kinds[window.channel], noise_map, judge, filters)
        own = {name: part for name in _MAPS if (part := getattr(result, name)) is not None}
        if is_one:  # No copy is made.
            pixels = result.pixels.reshape(shape)
            maps.update({name: part.reshape(shape) for name, part in own.items()})
        else:
            maps.update({name: np.zeros(shape, np.float32) for name in own.keys() - maps.keys()})
            for whole, part in [(pixels, result.pixels)] * filters + [
                (maps[name], own[name]) for name in own
            ]:
                whole[:, *window.at] = part.reshape(whole[:, *window.at].shape)
        return replace(result, pixels=pixels, sigma_map=None, rank_map=None)

    # Volumes take turns, each on all cores, so that memory grows with one volume.
    results = each(one, found) if dimensions == 2 else [one(window) for window in found]
    return replace(
        _merged(results),
        pixels=image.as_given(pixels),
        **{name: image.as_given(whole) for name, whole in maps.items()},
    ).noted(
        (_PROFILED_PATTERN if is_profiled else _PATTERN) * (image.pattern is not None),
        f"a raw colour mosaic, denoised as {period**2} interleaved images" * (period > 1),
    )


def _window(
    window: Image, settings: Settings, shared: NoiseKind | None, noise_map: bool, judge: bool, filters: bool
) -> Result:
    """One plane, volume or series, with its channels first."""
    method, is_paper = load_method(settings.method), settings.preset == "paper"
    if settings.profile or window.sigma_map is not None:
        from denoise_cli.engine.stages.known_noise import mapped_only, misfit

        if note := misfit(window, settings):
            return _window(window, replace(settings, profile=None), shared, noise_map, judge, filters).noted(
                note
            )
        window = mapped_only(window)
        if is_paper and not settings.sigma:  # The papers know one level.
            found = _window(window, replace(settings, preset="standard"), shared, False, False, False)
            settings = replace(settings, sigma=found.sigma)
    given, spikes = window, 0
    if settings.despike:
        from denoise_cli.engine.stages.artefacts.spikes import despiked

        window, spikes = despiked(window, settings.share_removed)
    try:
        parts = _separated(window, settings, method)
        if parts.blocks and not is_paper:
            merged = _measured(parts, shared)
    except Unsuitable as reason:
        alone = replace(settings, method="nlm3d", parameters={"across_frames": False})
        result = _run(given.channels_as_stack(), alone, None, noise_map, judge, filters)
        return replace(result, notes=(f"{reason}, {FELL_BACK}", *result.notes), fallback=alone.method)
    if not parts.blocks:
        pixels = (
            window.pixels.copy()
            if window.mask is None
            else np.where(window.mask, window.pixels, given.pixels)
        )
        return Result(pixels, notes=() if spikes else (parts.unchanged,), spikes=spikes, removal=Removal())
    if not filters:
        noise = next(filter(None, parts.assumed), None)
        sigma_map = parts.sigma_map() if noise_map else None
        return Result(
            window.pixels,
            parts.sigma(),
            kind=noise.shared if noise else None,
            sigma_map=sigma_map,
            model=noise,
            covariance=parts.covariance(),
        )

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
                results.append(_block(method, noisy, block, parts.assumed[index], own, parts.settings))
    removal, blind_kind = parts.assess(results) if judge else (None, None)
    result = parts.combine(results)
    if window.mask is not None:
        np.copyto(result.pixels, given.pixels, where=~window.mask)
    sigma_map = parts.sigma_map() if noise_map else None
    return replace(
        result, kind=result.kind or blind_kind, sigma_map=sigma_map, removal=removal, spikes=spikes
    )


def _separated(window: Image, settings: Settings, method: Method) -> "Channels | Volumes":
    if len(window.shape) < 4:
        return Channels(window, settings, method.expects, method.levels)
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
    settings: Settings,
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
        pixels = restore_findings(block.pixels, pixels, noise, block.valid, single_pixels=single_pixels)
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


def _merged(results: list[Result]) -> Result:
    """The figures and remarks of all windows. Counts are added, and the middle one's description is kept."""
    measured = [result for result in results if result.sigma is not None]
    middle = (measured or results)[len(measured) // 2]
    notes = [note for result in results for note in result.notes]
    if 0 < (count := sum(UNMEASURED in result.notes for result in results)) < len(results):
        notes = [note for note in notes if note != UNMEASURED]
        notes.append(f"no noise could be measured in {count} of {len(results)} images; those are unchanged")
    if repaired := sum(result.repaired for result in results):
        notes.append(f"{repaired} dead or hot {'pixel' if repaired == 1 else 'pixels'} repaired")
    if spikes := sum(result.spikes for result in results):
        notes.append(f"{spikes} {'pixel' if spikes == 1 else 'pixels'} of spikes replaced")
    if descriptions := [result.description for result in results if result.description]:
        notes.append(descriptions[len(descriptions) // 2])
    return Result(
        middle.pixels,
        statistics.median(result.sigma or 0 for result in measured) if measured else None,
        tuple(dict.fromkeys(notes)),
        kind=middle.kind if measured else None,
        removal=pooled(result.removal for result in results),
        no_counts=min((result.no_counts for result in results if result.no_counts is not None), default=None),
        fallback=middle.fallback,
        model=middle.model,
        covariance=middle.covariance,
    )
