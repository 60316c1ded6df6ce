"""Choose the planes of one entry that the page shows, and pack them."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from denoise_cli.report.images import Course, Images, Place, Plane
from denoise_cli.report.orientation import OPPOSITE, Upright, marks, radiological
from denoise_cli.report.packing import pack_map, pack_plane
from denoise_cli.report.selection import REPEATS, by_priority, least_planes
from denoise_cli.report.spectrum import NoiseSpectrum, between_volumes

# An image with a side over the first is shown twice, at the second: thinned, and its middle with every pixel.
LONGEST_SIDE, REDUCED_SIDE = 1024, 512
_SPECTRUM_PLANES = 40  # More would make the curves little smoother.
_THINNING = 32  # One in so many of an entry's frames is dropped at a time.
_CLIPPED_PERCENT = 0.3  # At each end of a measured window: more ignores more hot pixels, and clips more.
_RESIDUAL_DEVIATIONS = 3  # Sigmas from grey to white: fewer shows fainter structure, more clips less.
_MAP_MEDIANS = 1.5  # The least top of the noise map's scale, so that even noise does not look like its worst.

Frame = dict[str, Any]


@dataclass
class Slider:
    """One axis of a view, which has `count` places and opens on `first`."""

    noun: str
    count: int
    first: int
    course: Course = field(default_factory=Course)


@dataclass
class View:
    """Frames of one `shape` (rows, columns). Each is `at` a place on the `slices`, in one of the `volumes`.

    `pixel` is a pixel's height over its width, and `skip` the step at which pixels were taken. `marks` has
    the sides of the patient. A frame's `rank` is its place in the order of priority, and `least` must stay.
    """

    title: str
    slices: Slider
    volumes: Slider
    shape: tuple[int, ...]
    pixel: float
    skip: int
    marks: str
    frames: list[Frame]
    least: int = 1

    def keep(self, count: int) -> None:
        self.frames = [frame for frame in self.frames if frame["rank"] < max(count, self.least)]


@dataclass
class Pictures:
    """Without views, `note` says why there are none. `facts` go to the page as they are.

    Only the first view has several frames.
    """

    views: list[View] = field(default_factory=list)
    note: str = ""
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def size_bytes(self) -> int:
        frames = sum(_size(frame) for view in self.views for frame in view.frames)
        return frames + len(str(self.facts))

    @property
    def least_bytes(self) -> int:
        """What is left when `thin` can do no more."""
        spare = (frame for view in self.views for frame in view.frames if frame["rank"] >= view.least)
        return self.size_bytes - sum(map(_size, spare))

    def thin(self) -> bool:
        """Drop the least wanted frames, if any can be spared."""
        if not self.views or (count := len(self.views[0].frames)) <= self.views[0].least:
            return False
        self.views[0].keep(count - math.ceil(count / _THINNING))
        return True


@np.errstate(all="ignore")  # Pixels may be infinite.
def draw(images: Images, allowance: int, note: str = "") -> Pictures:
    """The sliders get as many frames as fit in about `allowance` bytes."""
    images = radiological(images)
    display, (volume, z) = images.display, images.first
    first = images.read(volume, z)
    painter, spectrum = _Painter(images, first), NoiseSpectrum(first.valid.shape, display)
    patches = spectrum.add(first)
    noun = "Slice" if display.volume else "Frame"
    slices = Slider(noun, images.depth, z, display.along_depth)
    title = f"{noun}s" if images.depth > 1 else "Volumes" if images.volumes > 1 else "Whole image"
    if images.overview:
        title = "Middle, every pixel" if title == "Whole image" else f"{title}, middle"
    views = [painter.view(title, slices, first)]
    repeats = painter.fill(views[0], first, spectrum, allowance)
    curves = spectrum.curves()
    if images.volumes > 1:
        # Anatomy only adds power, so the lower curve is nearer to the noise's.
        subtracted = between_volumes(repeats, display)
        if subtracted and (not curves or sum(subtracted["before"]) < sum(curves["before"])):
            curves, patches = subtracted, []
    if views[0].skip > 1:
        top, left = (max(length - REDUCED_SIDE, 0) // 2 for length in first.valid.shape)
        middle = first.cut(np.s_[top : top + REDUCED_SIDE, left : left + REDUCED_SIDE])
        views.append(painter.view("Middle, every pixel", slices, middle))
    if images.overview:
        views.append(
            replace(painter.view("Whole image", slices, images.overview.plane), skip=images.overview.skip)
        )
    if display.volume and images.reformat and images.depth > 2:
        views += painter.reformats(first)
    facts = {
        "units": display.units,
        "inverted": display.inverted,
        "reach": _RESIDUAL_DEVIATIONS * painter.deviation,
        "size": [
            *(count for count in (images.volumes, images.depth) if count > 1),
            *(images.overview or first.valid).shape,
        ],
        "spectrum": curves,
        "map": _noise_map(images, patches),
    }
    return Pictures(views, note, facts)


class _Painter:
    """Packs the planes of one entry with one window for each volume, and one scale for what was removed."""

    def __init__(self, images: Images, first: Plane) -> None:
        self._images, self._display = images, images.display
        self._window = self._display.window or _measured_window(first)
        self.deviation = self._display.sigma or _deviation(first)

    def view(self, title: str, slices: Slider, plane: Plane, cut: tuple[float, str] | None = None) -> View:
        """With one frame. A `cut` through the slices has its own shape of pixel and its own directions."""
        images, (_, down, across) = self._images, self._display.steps
        pixel, directions = cut or (down / across, self._display.directions[1:])
        volumes = Slider("Volume", images.volumes, images.first[0], self._display.along_volumes)
        skip, frame = (
            _skip(plane.valid.shape),
            self._frame((volumes.first, slices.first), plane, self._window),
        )
        shape = plane.valid[::skip, ::skip].shape
        return View(title, slices, volumes, shape, pixel, skip, marks(directions), [frame])

    def fill(self, view: View, first: Plane, spectrum: NoiseSpectrum, allowance: int) -> list[Plane]:
        """Add the other frames, and give the spectrum some. Returns the opening slice in several volumes."""
        images, display, (opening, z) = self._images, self._display, self._images.first
        view.least = least_planes(images)
        places = by_priority(images)[: max(allowance // _size(view.frames[0]), view.least)]
        ranks = defaultdict[int, dict[int, int]](dict)
        for rank, (volume, at) in enumerate(places):
            ranks[volume][at] = rank
        measured = set([*ranks[opening]][:_SPECTRUM_PLANES])
        repeated, repeats = set([*ranks][:REPEATS]), []
        for volume in sorted(ranks):  # A file is read quickest from its start to its end.
            middle = first if volume == opening else images.read(volume, z)
            repeats += [middle] * (volume in repeated)
            # Diffusion weighting and echo time change the brightness, so each volume has its own window.
            is_shared = volume == opening or display.fixed_window or display.along_volumes.is_time
            window = self._window if is_shared else _measured_window(middle)
            for at, rank in sorted(ranks[volume].items()):
                if (volume, at) != images.first:
                    plane = middle if at == z else images.read(volume, at)
                    view.frames.append(self._frame((volume, at), plane, window, rank))
                    if volume == opening and at in measured:
                        spectrum.add(plane)
        view.frames.sort(key=lambda frame: (frame["volume"], frame["at"]))
        return repeats

    def reformats(self, first: Plane) -> Iterator[View]:
        """The middle row and the middle column of every slice. By default, later slices are on top."""
        images, (height, width) = self._images, first.valid.shape
        cuts = np.s_[height // 2], np.s_[:, width // 2]
        planes = (images.read(images.first[0], z) for z in range(images.depth))
        lines = [[plane.cut(cut).changed(np.copy) for cut in cuts] for plane in planes]
        (thick, down, across), directions = self._display.steps, self._display.directions
        for at, (noun, count, step) in enumerate((("Row", height, across), ("Column", width, down))):
            plane, pixel, shown = _stacked([line[at] for line in reversed(lines)]), thick / step, ""
            if directions:
                turn = Upright.of(OPPOSITE[directions[0]], directions[2 - at])
                plane, shown = plane.changed(turn.apply), turn.directions
                pixel = 1 / pixel if turn.transposed else pixel
            yield self.view(
                f"Cut along a {noun.lower()}", Slider(noun, count, count // 2), plane, (pixel, shown)
            )

    def _frame(self, place: Place, plane: Plane, window: tuple[float, float], rank: int = 0) -> Frame:
        skip = _skip(plane.valid.shape)  # Pixels are skipped, since averaging them would hide the noise.
        plane = plane.cut(np.s_[::skip, ::skip])
        if plane.before.ndim == 3 and plane.before.shape[-1] != 3:
            plane = plane.changed(lambda side: np.atleast_3d(side)[..., 0])
        return {
            "volume": place[0],
            "at": place[1],
            "rank": rank,
            "row": plane.row,
            "window": window,
            **pack_plane(plane, window, self.deviation, ct=self._display.units == "HU"),
        }


def _stacked(lines: list[Plane]) -> Plane:
    before, after, valid = map(np.stack, zip(*(line[:3] for line in lines), strict=True))
    references = [line.reference for line in lines if line.reference is not None]
    return Plane(before, after, valid, reference=np.stack(references) if references else None)


def _noise_map(images: Images, patches: list[list[int]]) -> dict[str, Any] | None:
    """`patches` become shares of the picture: left, top, width and height."""
    if images.noise_map is None or not np.any(images.noise_map > 0):
        return None
    sigmas = np.sqrt(np.square(np.atleast_3d(images.noise_map), dtype=float).mean(axis=-1))  # Over channels.
    height, width = sigmas.shape
    skip = math.ceil(2 * max(height, width) / REDUCED_SIDE)
    values = sigmas[::skip, ::skip]
    measured = sigmas[sigmas > 0]
    median, high = np.percentile(measured, [50, 100 - _CLIPPED_PERCENT]).tolist()
    top = max(high, _MAP_MEDIANS * median)
    boxes = [(x / width, y / height, side / width, side / height) for y, x, side in patches]
    _, down, across = images.display.steps
    return {
        "shape": values.shape,
        "aspect": width * across / (height * down),
        "top": top,
        "even": median if np.ptp(measured) <= median / 255 else None,
        "codes": pack_map(values, top),
        "patches": np.round(boxes, 4).tolist(),
    }


def _skip(shape: tuple[int, ...]) -> int:
    return 1 if max(shape) <= LONGEST_SIDE else math.ceil(max(shape) / REDUCED_SIDE)


def _size(frame: Frame) -> int:
    return len(frame["after"]) + len(frame["removed"]) + len(frame.get("reference", "")) + 200


def _measured_window(plane: Plane) -> tuple[float, float]:
    values = plane.before[plane.valid].astype(float)
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.5, 1
    low, high = np.percentile(values, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT])
    if low == high:
        low, high = values.min(), values.max()
    return float(low + high) / 2, float(high - low) or 2 * max(abs(float(low)), 1)


def _deviation(plane: Plane) -> float:
    """Sigma from the mean absolute change in the brighter pixels, since a dark background has other noise."""
    before = plane.before[plane.valid].astype(float)
    sizes = abs(before - plane.after[plane.valid])
    changed = np.isfinite(sizes) & (sizes != 0)
    if not changed.any():
        return 1.0
    values = before[changed]
    return math.sqrt(math.pi / 2) * float(sizes[changed][values >= min(values.mean(), values.max())].mean())
