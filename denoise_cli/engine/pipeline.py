"""The one driver: cut an image into windows and chunks, settle what they share, and gather their results."""

import math
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.catalog import METHODS, PLANE, WITNESSES, pattern_runs, spread_over
from denoise_cli.engine.devices import CT
from denoise_cli.engine.footprint import RUN_SAMPLES, chunks
from denoise_cli.engine.image import Image
from denoise_cli.engine.long_series import in_time_windows
from denoise_cli.engine.noise.model import NoiseKind, Unsuitable
from denoise_cli.engine.result import FELL_BACK, Removal, Result, merged
from denoise_cli.engine.runtime import progress, spill
from denoise_cli.engine.runtime.blas import one_blas_thread
from denoise_cli.engine.runtime.threads import each, thread_count
from denoise_cli.engine.runtime.tiling import Box, Tile
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.window_stages import (
    MEASURE_ONLY,
    Wanted,
    Whole,
    chunk_through_stages,
    measure_whole,
    through_stages,
)
from denoise_cli.engine.windows import Window, Windows

_PATTERN = "the sensor's fixed pattern was learned from the moving scene"
_PROFILED_PATTERN = "the sensor's fixed pattern was taken from the profile"
_LARGEST_SENSOR = 1 << 21  # Pixels. No thermal sensor has more, and a pattern is learned from many frames.
_WHOLES_KEPT = 40  # One for each site of the largest colour mosaic, and a few for the next plane.


def denoise(
    image: Image, settings: Settings, shared: NoiseKind | None = None, *, noise_map: bool = False,
    judge: bool = False,
) -> Result:  # fmt: skip
    """The result is laid out as the image's array was. It is float64 for float64 input, else float32.

    `shared` is the kind of noise in the series that the image is part of, if it is only a part. `judge` asks
    for the result's `removal`.
    """
    if settings.share_removed == 0 and not noise_map:
        pixels = spill.zeros(image.pixels.shape, image.pixels.dtype)
        pixels[:] = image.pixels
        return Result(image.as_given(pixels), settings.sigma, removal=Removal())
    return _run(image, settings, shared, Wanted(True, noise_map, judge))


def measure(
    image: Image, settings: Settings, shared: NoiseKind | None = None, *, noise_map: bool = False
) -> Result:
    """What `denoise` would say of the noise under `standard`. The pixels are the image's own."""
    return _run(image, replace(settings, preset="standard"), shared, Wanted(False, noise_map))


@one_blas_thread()
def survey(images: Iterable[Image], settings: Settings) -> NoiseKind | None:
    """The commonest kind of noise and class of device among some planes or volumes of one series."""
    blind, kinds = replace(settings, preset="standard", sigma=None, profile=None), Counter[NoiseKind]()
    for image in images if settings.preset != "paper" else ():
        if image.modality == "CT" and len(image.shape) == 2 and settings.noise in ("auto", "correlated"):
            return NoiseKind("correlated", CT)  # The header has settled it.
        windows = Windows(image, METHODS[settings.method].dimensions)
        if not (found := windows.all()):
            continue
        middle = found[len(found) // 2]
        witness = windows.sample(middle) if _tiles(windows, blind) else windows.alone(middle)
        kind = through_stages(witness, blind, None, MEASURE_ONLY).kind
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


class Piece(NamedTuple):
    """What is denoised, written and scored at once: some whole windows, or a chunk of one."""

    leading: Box
    tile: Tile | None = None


class Shared(NamedTuple):
    """What all the pieces of an image have in common, so that they can be denoised in any process."""

    kinds: dict[tuple[int, ...], NoiseKind | None]
    pattern: Array | None


class Work:
    """One image under one method. Its pieces give the same pixels in any order, and in any process."""

    def __init__(
        self, image: Image, settings: Settings, wanted: Wanted, shared: NoiseKind | Shared | None = None
    ) -> None:
        self.settings, self._wanted = settings, wanted
        self._dimensions = METHODS[settings.method].dimensions
        profiled = _profiled_pattern(image, settings)
        if isinstance(shared, Shared):
            pattern = shared.pattern
        else:
            pattern = _learned_pattern(image, settings) if profiled is None else profiled
        self.image = image = image if pattern is image.pattern else replace(image, pattern=pattern)
        self.windows = Windows.under(image, settings, filters=wanted.filters)
        self.tiles = _tiles(self.windows, settings)
        self.shared = shared if isinstance(shared, Shared) else Shared(self._kinds(shared), pattern)
        period = self.windows.period
        self._notes = (
            (_PATTERN if profiled is None else _PROFILED_PATTERN) * (pattern is not None),
            f"a raw colour mosaic, denoised as {period**2} interleaved images" * (period > 1),
            f"denoised in {len(self.tiles)} chunks" * bool(self.tiles and wanted.filters),
        )
        self._measuring = threading.Lock()
        self._wholes: dict[Window, Whole] = {}

    def _kinds(self, shared: NoiseKind | None) -> dict[tuple[int, ...], NoiseKind | None]:
        found = self.windows.all()
        kinds: dict[tuple[int, ...], NoiseKind | None] = {window.channel: shared for window in found}
        for channel in kinds if not shared and self._dimensions < 4 else ():
            if len(own := [window for window in found if window.channel == channel]) > self.windows.period**2:
                witnesses = spread_over(own, WITNESSES if self._dimensions == 2 else 1)
                read = self.windows.sample if self.tiles else self.windows.alone
                kinds[channel] = survey(map(read, witnesses), self.settings)
        return kinds

    def pieces(self) -> list[Piece]:
        """In the order of the image's array. Small planes come in runs."""
        leading = self.windows.leading
        samples = len(self.image.pixels) * math.prod(self.image.shape[len(leading) :])
        steps = [*[1] * (len(leading) - 1), max(RUN_SAMPLES // samples, 1) if not self.tiles else 1]
        runs = (
            [slice(at, min(at + step, n)) for at in range(0, n, step)]
            for n, step in zip(leading, steps, strict=False)
        )
        tiles: Sequence[Tile | None] = self.tiles or [None]
        return [Piece(box, tile) for box in product(*runs) for tile in tiles]

    def box(self, piece: Piece) -> Box:
        """Where a piece's result lies in the image."""
        rest = (slice(0, length) for length in self.image.shape[len(piece.leading) :])
        return (*piece.leading, *(piece.tile.core if piece.tile else rest))

    def results(self, pieces: Sequence[Piece]) -> Iterator[tuple[Result, list[Result]]]:
        """What `result` gives for each. A plane's chunks run side by side, and a volume's share the cores."""
        at_once = thread_count() if self.tiles and self._dimensions == 2 else 1
        for first in range(0, len(pieces), at_once):
            with progress.part(1 / len(pieces)), one_blas_thread():
                done = each(self.result, pieces[first : first + at_once])
            while done:
                yield done.pop(0)

    def result(self, piece: Piece, wholes: Sequence[Whole] = ()) -> tuple[Result, list[Result]]:
        """The piece's arrays, with their channels first, and what `summary` needs of each of its windows."""
        found, box = self.windows.within(piece.leading), self.box(piece)
        shape = (len(self.image.pixels), *(side.stop - side.start for side in box))
        arrays: dict[str, Any] = {}
        placing = threading.Lock()

        def one(window: Window) -> Result:
            with progress.part(1 / len(found)):
                result = self._chunk(window, piece.tile, wholes) if piece.tile else self._window(window)
            for name, part in result.arrays().items():
                if len(found) == 1:  # No copy is made.
                    arrays[name] = part.reshape(shape)
                elif name != "pixels" or self._wanted.filters:
                    with placing:
                        if name not in arrays:
                            arrays[name] = spill.zeros(shape, part.dtype)
                    target = arrays[name][:, *self.windows.place(window, piece.leading)]
                    target[...] = part.reshape(target.shape)
            return result.without_arrays()

        # Volumes take turns, each on all cores, so that memory grows with one volume.
        results = each(one, found) if self._dimensions == 2 else [one(window) for window in found]
        if self._wanted.noise_map and "sigma_map" not in arrays:
            arrays["sigma_map"] = spill.zeros(shape, np.float32)
        return replace(results[0], **arrays), results

    def wholes(self, piece: Piece) -> list[Whole]:
        """The noise that a chunk shares with the others of its plane or volume, for each site."""
        return [self._whole(window) for window in self.windows.within(piece.leading)]

    def summary(self, results: Sequence[Result]) -> Result:
        """The figures and remarks of all windows, without pixels."""
        return merged(results).noted(*self._notes)

    def _whole(self, window: Window) -> Whole:
        with self._measuring, progress.part(0), one_blas_thread():
            if window not in self._wholes:
                if len(self._wholes) >= _WHOLES_KEPT:
                    del self._wholes[next(iter(self._wholes))]
                kind = self.shared.kinds[window.channel]
                sample = self.windows.sample(window, is_small=self.settings.preset == "paper")
                self._wholes[window] = measure_whole(sample, self.settings, kind)
            return self._wholes[window]

    def _chunk(self, window: Window, tile: Tile, wholes: Sequence[Whole]) -> Result:
        whole = wholes[window.site] if wholes else self._whole(window)
        chunk, place = self.windows.read(window, tile), self.windows.in_site(window, tile)
        if self.settings.share_removed == 0 and not self._wanted.noise_map:
            whole = whole._replace(unchanged=True)
        result = chunk_through_stages(chunk, whole, place, self._wanted)
        return replace(result, **{name: own[:, *place.core] for name, own in result.arrays().items()})

    def _window(self, window: Window) -> Result:
        image, kind = self.windows.read(window), self.shared.kinds[window.channel]
        if self.settings.share_removed == 0 and self._wanted.filters and not self._wanted.noise_map:
            return Result(image.pixels, self.settings.sigma, removal=Removal())
        if self._dimensions < 4:
            return through_stages(image, self.settings, kind, self._wanted)
        return in_time_windows(image, self._series)

    def _series(self, series: Image) -> Result:
        try:
            return through_stages(series, self.settings, None, self._wanted)
        except Unsuitable as reason:
            alone = replace(self.settings, method="nlm3d", parameters={"across_frames": False})
            result = _run(series.channels_as_stack(), alone, None, self._wanted)
            return replace(result, notes=(f"{reason}, {FELL_BACK}", *result.notes), fallback=alone.method)


def _tiles(windows: Windows, settings: Settings) -> list[Tile]:
    """None if a window is taken whole, as a series always is."""
    tiles = chunks(windows.layout(settings), settings) if METHODS[settings.method].dimensions < 4 else []
    return tiles if len(tiles) > 1 else []


def _profiled_pattern(image: Image, settings: Settings) -> Array | None:
    sensor = settings.profile.sensor if settings.profile and settings.parameters.get("destripe") else None
    if not sensor or sensor.shape != image.shape[-2:] or settings.preset == "paper":
        return None
    return np.frombuffer(sensor.pattern, "<f4").reshape(sensor.shape)


def _learned_pattern(image: Image, settings: Settings) -> Array | None:
    is_film = image.axes == ("time", *PLANE) and math.prod(image.shape[1:]) <= _LARGEST_SENSOR
    if not settings.learns_pattern or not is_film or image.pattern is not None:
        return image.pattern
    return sensor_pattern([image.part((at,)) for at in run] for run in pattern_runs(image.shape[0]))


@one_blas_thread()
def _run(image: Image, settings: Settings, shared: NoiseKind | None, wanted: Wanted) -> Result:
    if not image.pixels.size:
        empty = image.as_given(image.pixels).copy()
        return Result(empty, settings.sigma, sigma_map=empty if wanted.noise_map else None, removal=Removal())
    work = Work(image, settings, wanted, shared)
    if not work.tiles:
        whole, results = work.result(Piece(tuple(slice(0, length) for length in work.windows.leading)))
        arrays = whole.arrays()
    elif wanted == MEASURE_ONLY:
        pieces = spread_over(work.pieces()[:: len(work.tiles)])
        arrays, results = {}, [whole.found for piece in pieces for whole in work.wholes(piece)]
    else:
        arrays, results, pieces = {}, [], work.pieces()
        for piece, (part, own) in zip(pieces, work.results(pieces), strict=True):
            for name, values in part.arrays().items():
                if name not in arrays:
                    arrays[name] = spill.zeros(image.pixels.shape, values.dtype)
                arrays[name][:, *work.box(piece)] = values
            results += own
    arrays |= {} if wanted.filters else {"pixels": image.pixels}
    return replace(work.summary(results), **{name: image.as_given(own) for name, own in arrays.items()})
