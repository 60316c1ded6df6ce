"""Read inputs and outputs back from disk for the report, one plane at a time, and measure their noise again.

An earlier run may have written them, so nothing but the files and their rows is relied on.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from denoise_cli import formats
from denoise_cli.batch.model.job import DENOISED, InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.model.result_row import Row
from denoise_cli.batch.worker.load import image_of, load_samples, spatial_shape
from denoise_cli.batch.worker.stacking import alike_volumes
from denoise_cli.engine.catalog import METHODS, SERIES_METHOD
from denoise_cli.engine.settings import Settings
from denoise_cli.formats import Array, FormatError, Header, Scan
from denoise_cli.formats.axes import VOLUME
from denoise_cli.formats.geometry import Turn, display_turn
from denoise_cli.formats.registry import FORMATS, recognise
from denoise_cli.report import DisplayOptions, Images, Plane

_SOFT_TISSUE = (40.0, 400.0)  # For CT that states no window of its own.
_MOST_REFORMATTED = 400  # Files; each is read again for the planes that cut through a series.
# The noise is measured again on this many samples around the slice shown, if that is enough slices.
_MEASURED_SAMPLES, _LEAST_SLICES, _LEAST_SERIES_SLICES, _MOST_VOLUMES = 4_000_000, 8, 3, 64
_DIFFERENT = "the input and its output differ in shape"


class _Place(NamedTuple):
    """A row, and a plane's number in that row's input and in its output."""

    row: int
    plane: int
    written: int


def read_back(
    options: ProcessingOptions, rows: Mapping[int, Row], worst: int | None, *, joined: bool
) -> tuple[Images, str]:
    """The images of one file or series, opening on the row `worst` or else in the middle, and a remark."""
    headers = {at: options.probe(row.input) for at, row in rows.items()}
    grid, spacing = _grid(headers, worst, joined=joined, one_plane=options.picture)
    method = rows[grid[0][0].row].method
    # Only an output in its input's format has its planes in the order that `--axes` describes.
    source, output = headers[grid[0][0].row], options.locate(rows[grid[0][0].row].output)
    as_written = replace(options, axes=options.axes if recognise(output) == source.format else None)
    inputs, outputs = _PlaneReader(options, method), _PlaneReader(as_written, method)

    def read_input(volume: int, z: int) -> Scan:
        return inputs.read(rows[grid[volume][z].row].input, grid[volume][z].plane)

    def read(volume: int, z: int) -> Plane:
        at, _, written = grid[volume][z]
        scan, result = read_input(volume, z), outputs.read(rows[at].output, written)
        if options.picture:
            return _as_pictures(options, method, inputs.part, result)._replace(row=at)
        return shown(scan, _like(scan, result))._replace(row=at)

    first = _opening(grid, worst, read_input)
    opening = read_input(*first)
    display = replace(display_options(opening, options.scale(method).window), spacing=spacing)
    volume = display.volume or grid[0][0].row != grid[0][-1].row
    images = Images(len(grid), len(grid[0]), read, replace(display, volume=volume), first)
    if options.picture:
        spacing = _turned_spacing(spacing, display_turn(opening))
        plain = DisplayOptions((127.5, 255), spacing=spacing, volume=volume, fixed_window=True)
        return replace(images, display=plain, reformat=False), "These are the 8-bit pictures, in grey levels."

    files = len({place.row for places in grid for place in places})
    left_out = f"The pictures cover {files} of its {len(rows)} files; the rest are not part of this volume."
    images = replace(
        images,
        reformat=len({place.row for place in grid[0]}) <= _MOST_REFORMATTED,
        noise_map=_noise_map(images, read_input, options.settings.get(method)),
    )
    return upright(images, opening), left_out * (files < len(rows))


def upright(images: Images, scan: Scan) -> Images:
    """Turned as `--picture` turns `scan`: by its Orientation tag, or by its place in the patient."""
    turn = display_turn(scan)

    def read(volume: int, z: int) -> Plane:
        before, after, valid, row = images.read(volume, z)
        return Plane(turn.apply(before), turn.apply(after), turn.apply(valid), row)

    return replace(
        images,
        read=read,
        display=replace(images.display, spacing=_turned_spacing(images.display.spacing, turn)),
        noise_map=None if images.noise_map is None else turn.apply(images.noise_map),
    )


def _turned_spacing(spacing: tuple[float, ...] | None, turn: Turn) -> tuple[float, ...] | None:
    return spacing and (*spacing[:-2], *(spacing[-2:][axis] for axis in turn.axes))


def display_options(scan: Scan, window: tuple[float, float] | None, sigma: float = 0) -> DisplayOptions:
    header, colour = scan.header, scan.channel_axis is not None or _is_tinted(scan)
    usual = (127.5, 255.0) if scan.eight_bit else _SOFT_TISSUE if header.units == "HU" else None
    return DisplayOptions(
        window or (None if colour else scan.window) or usual,
        scan.inverted,
        scan.spacing,
        millimetres=bool(scan.spacing) and (header.format == "dicom" or FORMATS[header.format].affine),
        volume=scan.spatial_ndim == 3,
        units=header.units if header.units in ("HU", "°C") else "",
        sigma=sigma,
        fixed_window=bool(window or usual),
    )


def shown(scan: Scan, result: Array) -> Plane:
    """A scan beside a result of its shape, with the colour that was set aside on reading."""
    valid = np.broadcast_to(True if scan.valid is None else scan.valid, spatial_shape(scan))
    if _is_tinted(scan):
        return Plane(scan.pixels[..., np.newaxis] + scan.tint, result[..., np.newaxis] + scan.tint, valid)
    return Plane(scan.pixels, result, valid)


def _noise_map(images: Images, read: Callable[[int, int], Scan], settings: Settings | None) -> Array | None:
    """The deviation in the first plane, from as much around it as the method's estimator looks at."""
    if settings is None or settings.preset == "paper":  # The papers take the noise as even.
        return None
    volume, z = images.first
    scan, series = read(volume, z), settings.method == SERIES_METHOD
    volumes, slices = _around(volume, _MOST_VOLUMES if series else 1, images.volumes), range(z, z + 1)
    if series and images.volumes == 1 and not images.display.volume:
        slices = _around(z, _MOST_VOLUMES, images.depth)
    elif METHODS[settings.method].dimensions > 2 and images.display.volume:
        least = _LEAST_SERIES_SLICES if series else _LEAST_SLICES
        slices = _around(z, max(_MEASURED_SAMPLES // (scan.pixels.size * len(volumes)), least), images.depth)
    scans = [read(each, at) for each in volumes for at in slices]
    grid = len(volumes), len(slices)
    pixels = np.stack([each.pixels for each in scans]).reshape(*grid, *scan.pixels.shape)
    valid = np.stack([shown(each, each.pixels).valid for each in scans]).reshape(*grid, *spatial_shape(scan))
    if series and len(slices) > 1 and not images.display.volume:  # Its frames are the series.
        pixels, valid, place = pixels.swapaxes(0, 1), valid.swapaxes(0, 1), (slices.index(z), 0)
    else:
        place = volumes.index(volume), slices.index(z)
    sigmas = _measure(pixels, valid, scan, images.display.steps, settings)
    return None if sigmas is None else sigmas[place]


def _measure(
    pixels: Array, valid: Array, like: Scan, steps: tuple[float, ...], settings: Settings
) -> Array | None:
    """Arrays are (volume, z, y, x)."""
    from denoise_cli.engine.pipeline import measure

    header = replace(like.header, axes=("stack", *VOLUME), spacing=steps if like.spacing else None)
    return measure(
        image_of(replace(like, header=header, pixels=pixels, valid=valid)), settings, noise_map=True
    ).sigma_map


def _opening(
    grid: list[list[_Place]], worst: int | None, read: Callable[[int, int], Scan]
) -> tuple[int, int]:
    """The slice `worst`, or a middle one. The median of three volumes passes over an unweighted one."""
    places = [
        (volume, z) for volume, each in enumerate(grid) for z, place in enumerate(each) if place.row == worst
    ]
    if len(places) == 1:
        return places[0]
    z = len(grid[0]) // 2
    volumes = sorted({volume for volume, _ in places}) or list(range(len(grid)))
    near = [volumes[at] for at in _around(len(volumes) // 2, 3, len(volumes))]
    return sorted(near, key=lambda volume: np.nansum(read(volume, z).pixels))[len(near) // 2], z


def _around(middle: int, count: int, length: int) -> range:
    start = max(min(middle - count // 2, length - count), 0)
    return range(start, min(start + count, length))


def _grid(
    headers: Mapping[int, Header], worst: int | None, *, joined: bool, one_plane: bool
) -> tuple[list[list[_Place]], tuple[float, ...] | None]:
    """The planes of each volume, and their spacing. Of volumes on different grids, one set is taken."""
    rows = {header.path: at for at, header in headers.items()}
    if joined and len(headers) > 1:
        volumes = formats.join_series(list(headers.values()))[1]
    else:
        sets = alike_volumes(formats.group_volumes(headers.values()))
        files = [[rows[header.path] for volume in each for header in volume.slices] for each in sets]
        volumes = sets[max(range(len(sets)), key=lambda at: (worst in files[at], len(files[at])))]
    planes = [
        (rows[header.path], plane)
        for volume in volumes
        for header in volume.slices
        for plane in range(1 if one_plane else math.prod(header.shape[:-2]))
    ]
    places = [_Place(row, plane, at if joined else plane) for at, (row, plane) in enumerate(planes)]
    shape = volumes[0].slices[0].shape
    depth = len(volumes[0].slices) * (shape[-3] if len(shape) > 2 and not one_plane else 1)
    return [places[at : at + depth] for at in range(0, len(places), depth)], volumes[0].spacing


class _PlaneReader:
    """Holds one `part` of one file: all of it, or a volume. To go back in a file, it starts again."""

    part: Scan

    def __init__(self, options: ProcessingOptions, method: str) -> None:
        self._options, self._method = options, method
        self._path, self._start, self._end = "", 0, 0
        self._parts: Iterator[Scan] = iter(())

    def read(self, path: str, number: int) -> Scan:
        if path != self._path or number < self._start:
            samples = load_samples(self._options, InputFile(path, path, path), self._method)
            self._path, self._parts, self._end = path, (sample.scan for sample in samples), 0
        while number >= self._end:
            if (part := next(self._parts, None)) is None:
                raise FormatError(_DIFFERENT)
            self.part, self._start, self._end = part, self._end, self._end + math.prod(part.stack)
        scan = self.part
        index = np.unravel_index(number - self._start, scan.stack) if scan.stack else ()
        valid = None if scan.valid is None else scan.valid[index].copy()
        tint = scan.tint if scan.tint is None or scan.tint.ndim == 1 else scan.tint[index]
        # A copy, so that a plane does not keep its volume in memory.
        return replace(scan, pixels=scan.pixels[index].copy(), valid=valid, tint=tint, stored=np.empty(0))


def _is_tinted(scan: Scan) -> bool:
    return scan.tint is not None and bool(scan.tint.any())


def _like(scan: Scan, result: Scan) -> Array:
    """The result's pixels in the input's shape: a colour image may have come out grey."""
    pixels = result.pixels
    if scan.channel_axis is not None and result.channel_axis is None:
        pixels = np.repeat(pixels[..., np.newaxis], scan.pixels.shape[-1], axis=-1)
    if pixels.shape != scan.pixels.shape:
        raise FormatError(_DIFFERENT)
    return pixels


def _as_pictures(options: ProcessingOptions, method: str, scan: Scan, result: Scan) -> Plane:
    """The input is made a picture too. With no window each spans its own range, so the two are matched."""
    encoding, picture = options.encoding(DENOISED, method), result.pixels
    before = formats.as_picture(scan, scan.pixels, encoding)[0]
    if picture.shape != before.shape:
        raise FormatError(_DIFFERENT)
    if not (encoding.window or scan.window) and np.ptp(picture):
        picture = np.polyval(np.polyfit(picture.ravel().astype(float), before.ravel(), 1), picture)
    return Plane(before, picture, np.ones(before.shape[:2], bool))
