"""Read inputs and outputs back from disk for the report, one plane at a time, and measure their noise again.

An earlier run may have written them, so nothing but the files and their rows is relied on.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import permutations

import numpy as np

from denoise_cli import formats
from denoise_cli.batch.model.job import DENOISED
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.model.result_row import Row
from denoise_cli.batch.results.plane_reader import DIFFERENT, PlaneReader, is_large, middle_of
from denoise_cli.batch.results.report_planes import Source, arrange
from denoise_cli.batch.worker.load import image_of, spatial_shape
from denoise_cli.engine.catalog import METHODS, SERIES_METHOD
from denoise_cli.engine.image import Image
from denoise_cli.engine.settings import Settings
from denoise_cli.formats import Array, FormatError, Scan
from denoise_cli.formats.axes import VOLUME
from denoise_cli.formats.geometry import Turn, display_turn, unit
from denoise_cli.formats.output.real_values import magnitude_of
from denoise_cli.formats.registry import FORMATS, recognise
from denoise_cli.formats.scan import Geometry
from denoise_cli.report import DisplayOptions, Images, Plane
from denoise_cli.report.images import Overview
from denoise_cli.report.pictures import LONGEST_SIDE, REDUCED_SIDE

_SOFT_TISSUE = (40.0, 400.0)  # For CT that states no window of its own.
_MOST_REFORMATTED = 400  # Files; each is read again for the planes that cut through a series.
# The noise is measured again on this many samples around the slice shown, if that is enough slices.
_MEASURED_SAMPLES, _LEAST_SLICES, _LEAST_SERIES_SLICES, _MOST_VOLUMES = 4_000_000, 8, 3, 64
_MOST_CHUNKED_VOXELS = 1 << 27  # Of a store whose every slice is read for those planes: 512 cubed.
_LEAST_VOLUMES = 16  # Of a series with large planes; enough to tell its noise from a few components.


def read_back(
    options: ProcessingOptions,
    rows: Mapping[int, Row],
    worst: int | None,
    wanted: Sequence[int],
    files: ExitStack,
    *,
    joined: bool,
) -> tuple[Images, str]:
    """The images of one file or series, opening on the row `worst` or else in the middle, and a remark.

    The files of the `wanted` rows get their pictures first. What must stay open goes into `files`.
    """
    headers = {at: options.probe(row.input) for at, row in rows.items()}
    grid, spacing, has_gap, along_depth, along_volumes = arrange(
        headers, worst, joined=joined, one_plane=options.picture
    )
    method = rows[grid[0][0].row].method
    # Only an output in its input's format has its planes in the order that `--axes` describes.
    source, output = headers[grid[0][0].row], options.locate(rows[grid[0][0].row].output)
    as_written = replace(options, axes=options.axes if recognise(output) == source.format else None)
    # Of a large image with large planes, the middle is measured and shown with every pixel.
    is_cut = (
        is_large(source) and source.streamed and max(source.shape[-2:]) > LONGEST_SIDE and not options.picture
    )
    inputs, outputs = (
        PlaneReader(each, method, middle_of(source) if is_cut else (), files, output.parent)
        for each in (options, as_written)
    )

    def read_input(volume: int, z: int) -> Scan:
        return inputs.read(rows[grid[volume][z].row].input, grid[volume][z].plane)

    def read(volume: int, z: int) -> Plane:
        at, _, written = grid[volume][z]
        scan, result = read_input(volume, z), outputs.read(rows[at].output, written)
        if options.picture:
            return _as_pictures(options, method, inputs.pictured(rows[at].input), result)._replace(row=at)
        return shown(scan, _like(scan, result))._replace(row=at)

    first = _opening(grid, worst, read_input)
    opening = read_input(*first)
    display = replace(
        display_options(opening, options.scale(method).window),
        spacing=spacing,
        along_depth=along_depth,
        along_volumes=along_volumes,
    )
    volume = display.volume or grid[0][0].row != grid[0][-1].row
    # A file that holds a whole volume is shown at the opening slice.
    places = {each.row: (at, z) for at, sources in enumerate(grid) for z, each in enumerate(sources)}
    are_slices = len(places) == len(grid) * len(grid[0])
    sought = [
        (places[row][0], places[row][1] if are_slices else first[1])
        for row in wanted
        if row in places and len(places) > 1
    ]
    images = Images(len(grid), len(grid[0]), read, replace(display, volume=volume), first, wanted=sought)
    if options.picture:
        plain = DisplayOptions((127.5, 255), spacing=spacing, volume=volume, fixed_window=True)
        note = "These are the 8-bit pictures, in grey levels."
        return replace(images, display=_turned(plain, opening), reformat=False), note

    left_out = (
        f"The pictures cover {len(places)} of its {len(rows)} files; the rest are not part of this volume."
    )
    notes = [left_out] * (len(places) < len(rows)) + ["There is a gap between some of the slices."] * has_gap
    # Each plane of a store costs a whole layer of chunks.
    in_chunks = any(FORMATS[name].folder for name in (source.format, recognise(output)))
    is_vast = in_chunks and math.prod(source.shape[-3:]) > _MOST_CHUNKED_VOXELS
    images = replace(
        images,
        reformat=not (has_gap or is_vast) and len({place.row for place in grid[0]}) <= _MOST_REFORMATTED,
        noise_map=_noise_map(images, read_input, options.settings.get(method)),
    )
    if is_cut:
        at, number, written = grid[first[0]][first[1]]
        skip = math.ceil(max(source.shape[-2:]) / REDUCED_SIDE)
        scan, result = (
            inputs.thinned(rows[at].input, number, skip),
            outputs.thinned(rows[at].output, written, skip),
        )
        whole = shown(scan, _like(scan, result))._replace(row=at)
        images = replace(images, overview=Overview(whole, source.shape[-2:], skip))
        notes.append("It is large, so all but the picture of the whole image are of its middle.")
    return upright(images, opening), " ".join(notes)


def upright(images: Images, scan: Scan) -> Images:
    """Turned as `--picture` turns `scan`. The page then turns what has a place in the patient its own way."""
    turn = display_turn(scan)
    return replace(
        images,
        read=lambda volume, z: images.read(volume, z).changed(turn.apply),
        display=_turned(images.display, scan),
        overview=images.overview and images.overview.changed(turn.apply),
        noise_map=None if images.noise_map is None else turn.apply(images.noise_map),
    )


def _turned(display: DisplayOptions, scan: Scan) -> DisplayOptions:
    turn, geometry = display_turn(scan), scan.header.geometry
    directions = _directions(geometry, turn) if geometry else ""
    return replace(display, spacing=_turned_spacing(display.spacing, turn), directions=directions)


def _directions(geometry: Geometry, turn: Turn) -> str:
    """The side of the patient that is nearest to where each of z, y and x runs, after a turn."""
    in_plane = np.array([unit(geometry.along_y), unit(geometry.along_x)])[list(turn.axes)]
    in_plane[list(turn.reversed)] *= -1
    steps = np.array([unit(geometry.along_z), *in_plane])
    nearest = max(permutations(range(3)), key=lambda axes: abs(steps[range(3), axes]).prod())
    return "".join(
        ("LPS" if step[axis] > 0 else "RAI")[axis] for step, axis in zip(steps, nearest, strict=True)
    )


def _turned_spacing(spacing: tuple[float, ...] | None, turn: Turn) -> tuple[float, ...] | None:
    return spacing and (*spacing[:-2], *(spacing[-2:][axis] for axis in turn.axes))


def display_options(scan: Scan, window: tuple[float, float] | None, sigma: float = 0) -> DisplayOptions:
    header, colour = scan.header, scan.channel_axis is not None or _is_tinted(scan)
    units = "HU" if _looks_like_ct(scan) else header.units
    usual = (127.5, 255.0) if scan.eight_bit else _SOFT_TISSUE if units == "HU" else None
    return DisplayOptions(
        window or (None if colour else scan.window) or usual,
        scan.inverted,
        scan.spacing,
        millimetres=bool(scan.spacing) and (header.format == "dicom" or FORMATS[header.format].affine),
        volume=scan.spatial_ndim == 3,
        units=units if units in ("HU", "°C") else "",
        sigma=sigma,
        fixed_window=bool(window or usual),
    )


def _looks_like_ct(scan: Scan) -> bool:
    """NIfTI and its like state no unit. They are taken for HU where `auto` would take them so."""
    if not FORMATS[scan.header.format].affine or scan.modality or scan.channel_axis is not None:
        return False
    from denoise_cli.engine.choice import choose

    # As a volume, a plane is judged by its values alone, and its noise is not measured.
    middle = scan.pixels[tuple(length // 2 for length in scan.stack)]
    return choose([Image.of(np.stack([middle, middle]), VOLUME)], tomographic=True).method == "ct-mixture"


def shown(scan: Scan, result: Array) -> Plane:
    """A scan beside a result of its shape, with the colour that was set aside on reading."""
    if scan.header.is_complex:
        scan, result = formats.magnitude(scan), magnitude_of(result)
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
    most = min(max(2 * _MEASURED_SAMPLES // scan.pixels.size, _LEAST_VOLUMES), _MOST_VOLUMES)
    volumes, slices = _around(volume, most if series else 1, images.volumes), range(z, z + 1)
    if series and images.volumes == 1 and not images.display.volume:
        slices = _around(z, most, images.depth)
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
    grid: list[list[Source]], worst: int | None, read: Callable[[int, int], Scan]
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


def _is_tinted(scan: Scan) -> bool:
    return scan.tint is not None and bool(scan.tint.any())


def _like(scan: Scan, result: Scan) -> Array:
    """The result's pixels in the input's shape: a colour image may have come out grey."""
    pixels = result.pixels
    if scan.channel_axis is not None and result.channel_axis is None:
        pixels = np.repeat(pixels[..., np.newaxis], scan.pixels.shape[-1], axis=-1)
    if pixels.shape != scan.pixels.shape:
        raise FormatError(DIFFERENT)
    return pixels


def _as_pictures(options: ProcessingOptions, method: str, scan: Scan, result: Scan) -> Plane:
    """The input is made a picture too. With no window each spans its own range, so the two are matched."""
    encoding, picture = options.encoding(DENOISED, method), result.pixels
    before = formats.as_picture(scan, scan.pixels, encoding)[0]
    if picture.shape != before.shape:
        raise FormatError(DIFFERENT)
    if not (encoding.window or scan.window) and np.ptp(picture):
        picture = np.polyval(np.polyfit(picture.ravel().astype(float), before.ravel(), 1), picture)
    return Plane(before, picture, np.ones(before.shape[:2], bool))
