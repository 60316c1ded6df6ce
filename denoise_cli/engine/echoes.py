"""Denoise the echoes of one MR run together, each at its own noise level.

Each is divided by its level. Series then become one longer series for `mp-pca`. Single volumes are turned to
their principal axes, where the anatomy gathers in the first few, and `nlm3d` takes each of those. On six
simulated echoes that is 3 dB cleaner than `mp-pca`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array, Floats, Mask, finite
from denoise_cli.engine.catalog import FEWEST_VOLUMES, OTHER_QUANTITY, SERIES_METHOD
from denoise_cli.engine.image import Image
from denoise_cli.engine.noise import rician
from denoise_cli.engine.pipeline import denoise, measure
from denoise_cli.engine.result import FELL_BACK, REMOVED_LESS, Result
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.settings import Settings

_SURE = 0.9  # The confidence from which `nlm3d` holds next to nothing back.
_MEASURING_TIME = 0.2  # Of the whole, for the progress bar.


def denoise_echoes(echoes: Sequence[Image], settings: Settings, *, judge: bool) -> list[Result]:
    """The echoes are grey, have one shape, and are indexed by volume, z, y and x. All get a noise map."""
    count, is_series = echoes[0].shape[0], settings.method == SERIES_METHOD
    volumetric = replace(settings, method="nlm3d", parameters={}) if is_series else settings
    alone = []
    for echo in echoes:
        with progress.part(_MEASURING_TIME / len(echoes)):
            alone.append(measure(echo, settings if count >= FEWEST_VOLUMES else volumetric, noise_map=True))
    joint = None
    if all(own.sigma for own in alone):
        is_stated = settings.sigma or any(own.model and own.model.is_known for own in alone)
        as_series = is_series and len(echoes) * count >= FEWEST_VOLUMES
        # An echo's air shows its noise, as that of a mixture does not. A doubt must reach `nlm3d` too.
        is_sure = not as_series and all(own.model and own.model.confidence > _SURE for own in alone)
        stack = _stacked(echoes, alone, with_maps=bool(is_stated or is_sure))
        with progress.part(1 - _MEASURING_TIME):
            if as_series:
                joint = denoise(stack, replace(settings, sigma=None, profile=None), judge=judge)
                joint = None if joint.fallback else joint
            else:
                joint = _by_components(stack, alone, replace(volumetric, sigma=None, profile=None), judge)
                if is_series:
                    note = f"mp-pca needs {FEWEST_VOLUMES} volumes and the echoes have {len(stack.pixels[0])}"
                    joint = replace(joint, fallback=volumetric.method).noted(f"{note}, {FELL_BACK}")
    if joint is None:
        note = "the echoes of its run could not be denoised together"
        return [denoise(echo, settings, noise_map=True, judge=judge).noted(note) for echo in echoes]
    results = []
    for at, (echo, own) in enumerate(zip(echoes, alone, strict=True)):
        part = slice(at * count, (at + 1) * count)
        change = (joint.pixels[part] - stack.pixels[0, part]) * np.float32(own.sigma)
        pixels = echo.pixels[0] + np.where(np.isfinite(change) & _changeable(echo), change, 0)
        ranks = None if joint.rank_map is None else joint.rank_map[part]
        result = replace(
            joint, pixels=pixels, sigma=own.sigma, sigma_map=own.sigma_map, rank_map=ranks,
            kind=joint.kind or own.kind,
        )  # fmt: skip
        results.append(result.noted(*own.notes, f"one of {len(echoes)} echoes that were denoised together"))
    return results


def _changeable(echo: Image) -> Mask:
    chosen = np.ones(echo.shape, bool) if echo.mask is None else echo.mask
    return chosen if echo.sigma_map is None else chosen & (echo.sigma_map > 0)


def _stacked(echoes: Sequence[Image], alone: Sequence[Result], *, with_maps: bool) -> Image:
    def relative(arrays: Sequence[Floats | None]) -> Array:
        pairs = zip(arrays, alone, strict=True)
        return np.concatenate([np.asarray(own) / result.sigma for own, result in pairs], dtype=np.float32)

    known = [finite(echo.pixels, echo.valid) for echo in echoes]
    valid = None
    if any(own is not None for own in known):
        valid = np.concatenate([np.ones(echoes[0].shape, bool) if own is None else own for own in known])
    return replace(
        echoes[0], pixels=relative([echo.pixels[0] for echo in echoes])[np.newaxis], valid=valid, mask=None,
        sigma_map=relative([own.sigma_map for own in alone]) if with_maps else None,
    )  # fmt: skip


def _by_components(stack: Image, alone: Sequence[Result], settings: Settings, judge: bool) -> Result:
    given = stack.pixels[0]
    valid = np.ones(given.shape[1:], bool) if stack.valid is None else stack.valid.all(axis=0)
    rows = np.where(valid, given, 0).reshape(len(given), -1)
    axes = np.linalg.eigh(np.einsum("iv,jv->ij", rows, rows, dtype=float))[1][:, ::-1].astype(np.float32)
    components = (axes.T @ rows).reshape(given.shape)
    mean_map = None if stack.sigma_map is None else np.broadcast_to(stack.sigma_map.mean(axis=0), given.shape)
    turned = replace(
        stack, pixels=components[np.newaxis], axes=("channel", *stack.axes[1:]), quantity=OTHER_QUANTITY,
        valid=np.broadcast_to(valid, given.shape), sigma_map=mean_map,
    )  # fmt: skip
    whole = replace(
        settings, strength=settings.boost, noise="auto" if settings.noise == "rician" else settings.noise
    )
    result = denoise(turned, whole, judge=judge)
    change = (axes @ (result.pixels - components).reshape(rows.shape)).reshape(given.shape)
    notes = tuple(note for note in result.notes if note.startswith(REMOVED_LESS))
    for own, before, found in zip(
        np.split(change, len(alone)), np.split(given, len(alone)), alone, strict=True
    ):
        if found.kind and found.kind.name == "rician":  # As it would be taken off this echo alone.
            deviations = np.asarray(found.sigma_map) / np.float32(found.sigma)
            has = (deviations > 0) & valid
            mean = (before + own)[has] / deviations[has]
            own[has] += (rician.remove_bias(mean, found.kind.coils) - mean) * deviations[has]
            notes += ("Rician floor removed",)
    change *= np.float32(settings.share_removed)
    return Result(given + change, notes=notes, removal=result.removal)
