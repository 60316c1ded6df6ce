"""Fit a job into the memory that a worker may hold: with fewer threads, with arrays on disk, or not at all.

Neither changes a pixel.
"""

import math
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

from denoise_cli import formats
from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.system.errors import InputError
from denoise_cli.batch.system.memory import as_size, total_memory
from denoise_cli.engine import footprint
from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.footprint import MAPPED, PROCESS, Layout
from denoise_cli.engine.runtime import spill
from denoise_cli.engine.runtime.cpu_count import available_cores
from denoise_cli.engine.runtime.threads import lower_thread_limit, thread_count
from denoise_cli.engine.settings import Settings
from denoise_cli.formats import Header

LARGE_SAMPLES = 7_400_000  # A file, a volume or a series of more is not held whole if its format allows.
_LARGE_PLANE = 3 << 20  # The same for one plane, whose methods take twice as much.
_DEFAULT_SHARE = 0.6  # Of the machine's memory, for all workers together.
_HELD = 12  # Bytes for each sample of an image that is read whole: as stored, as real values, and its result.
_WRITTEN = 22  # The same while it is quantised and scored.
_DEMODULATED = 90  # Bytes for each voxel of a volume whose phase is being taken off, on each thread.
_OVERSHOOT = 60 << 20  # Bytes of files that may be mapped before the thread that watches gets its turn.
_ON_DISK = 3  # Copies of a stack, as float32, that may wait on disk.

_total = cache(total_memory)


def samples_in(header: Header, *, of_part: bool = False) -> int:
    return math.prod(header.shape) * header.channels // (header.parts if of_part else 1)


def is_large(header: Header, *, as_series: bool) -> bool:
    is_large_plane = math.prod(header.shape[-2:]) * header.channels > _LARGE_PLANE
    return is_large_plane or samples_in(header, of_part=not as_series) > LARGE_SAMPLES


def allowed(options: ProcessingOptions) -> int:
    """By default, workers share in proportion to their threads."""
    return options.memory or int(_DEFAULT_SHARE * _total() * min(thread_count() / available_cores(), 1))


def fit(options: ProcessingOptions, need: Callable[[int], int]) -> None:
    """Lower this job's threads until their `need` beside the process fits. Raises InputError if none does."""
    room = allowed(options) - PROCESS
    threads = next((count for count in range(thread_count(), 1, -1) if need(count) <= room), 1)
    _refuse(options, need(threads))
    lower_thread_limit(threads)


def _refuse(options: ProcessingOptions, need: int) -> None:
    if PROCESS + need > (options.memory or _total()):
        advice = "raise --memory" if options.memory else f"this machine has {_total() >> 20}M"
        raise InputError(f"it needs about {as_size(PROCESS + need)} of memory; {advice}")


def fit_whole(options: ProcessingOptions, settings: Settings, header: Header, adjacent: int = 0) -> None:
    """For a file that is read whole, or a volume at a time, with so many `adjacent` files."""
    fit(options, _whole_bytes(header, settings, adjacent))


def _whole_bytes(header: Header, settings: Settings, adjacent: int) -> Callable[[int], int]:
    if METHODS[settings.method].dimensions == 4:
        return lambda threads: footprint.series_bytes(_as_series(header), settings, threads, spilled=False)
    count, (layout, windows) = samples_in(header, of_part=True), _layout(header, settings)
    beside = adjacent or layout.neighbours * (header.parts > 1 and "time" in header.axes)
    is_one_piece = (
        windows == 1 and len(footprint.chunks(layout, settings)) == 1
    )  # Its figure covers the image.
    held, layout = (
        _HELD * count * (beside + (not is_one_piece)),
        layout._replace(neighbours=layout.neighbours or adjacent),
    )
    return lambda threads: max(
        held + footprint.piece_bytes(layout, settings, threads, windows), _WRITTEN * count
    )


def refuse_unheld(options: ProcessingOptions, header: Header) -> None:
    """Before a file is decoded and its method known: raise if even the least demanding could not take it."""
    _refuse(options, min(_whole_bytes(header, own, 0)(1) for own in options.settings.values()))


def fit_stack(
    options: ProcessingOptions, settings: Settings, header: Header, source: InputFile, *,
    has_phase: bool = False, held: int = 0,
) -> None:  # fmt: skip
    """For volumes or slices that become one array, on disk if need be. `held` bytes are in memory anyway."""
    shape = _as_series(header)

    def need(threads: int, spilled: bool) -> int:
        if METHODS[settings.method].dimensions == 4:
            own = footprint.series_bytes(shape, settings, threads, spilled=spilled)
        else:
            own = footprint.piece_bytes(Layout(shape[1:]), settings, threads)
            own += _HELD * math.prod(shape) * (not spilled)  # On disk, only the chunk in hand is mapped.
        phases = _DEMODULATED * math.prod(shape[1:]) * min(threads, shape[0])
        return held + (
            max(own, phases + MAPPED) + _HELD * math.prod(shape) * (not spilled) if has_phase else own
        )

    if PROCESS + need(thread_count(), False) > allowed(options):
        fit(options, lambda threads: need(threads, True))
        folder = scratch_folder(source)
        formats.check_free_space((folder, 4 * _ON_DISK * (1 + has_phase) * math.prod(shape)))
        spill.begin(folder, allowed(options) - _OVERSHOOT)


def scratch_folder(source: InputFile) -> Path:
    """Beside the output, since a folder for temporary files is often small, or itself in memory."""
    return Path(os.path.dirname(source.outputs[0].target.path) if source.outputs else tempfile.gettempdir())


def _as_series(header: Header) -> tuple[int, ...]:
    grid = (1, *header.shape[-header.spatial_ndim :])[-3:]
    return samples_in(header) // math.prod(grid), *grid


def _layout(header: Header, settings: Settings) -> tuple[Layout, int]:
    """A window, and their number. Neighbours count wherever an axis could give some."""
    is_volume = METHODS[settings.method].dimensions == 3 and header.axes[-3:-2] in (("space",), ("stack",))
    window = header.shape[-3 if is_volume else -2 :]
    across = ["time"] * settings.across_frames + ["space"] * settings.across_slices
    roles = zip(header.axes, header.shape[: -len(window)], strict=False)
    count = max((length for role, length in roles if role in across), default=1)
    neighbours = footprint.neighbours_of(settings, count, is_ct=header.modality == "CT")
    windows = math.prod(header.shape) // math.prod(window) // header.parts
    return Layout(window, header.channels, neighbours), max(windows, 1)
