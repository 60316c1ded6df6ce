"""Choose the planes of one entry that the page shows, and pack them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from denoise_cli.report.images import Images, Plane
from denoise_cli.report.packing import pack_map, pack_plane
from denoise_cli.report.spectrum import NoiseSpectrum, between_volumes

# An image with a side over the first is shown twice, at the second: thinned, and its middle with every pixel.
LONGEST_SIDE, REDUCED_SIDE = 1024, 512
FEWEST_FRAMES, MOST_FRAMES = 5, 40  # Of a slider. With more, fewer entries have pictures.
_CLIPPED_PERCENT = 0.3  # At each end of a measured window: more ignores more hot pixels, and clips more.
_RESIDUAL_DEVIATIONS = 3  # Sigmas from grey to white: fewer shows fainter structure, more clips less.
_MAP_MEDIANS = 1.5  # The least top of the noise map's scale, so that even noise does not look like its worst.

Frame = dict[str, Any]


@dataclass
class View:
    """Frames of one `shape` (rows, columns), each `at` one of `count` places.

    `pixel` is a pixel's height over its width, and `skip` the step at which pixels were taken.
    """

    title: str
    noun: str
    count: int
    first: int
    shape: tuple[int, ...]
    pixel: float
    skip: int
    frames: list[Frame]


@dataclass
class Pictures:
    """Without views, `note` says why there are none. `facts` go to the page as they are."""

    views: list[View] = field(default_factory=list)
    note: str = ""
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def size_bytes(self) -> int:
        frames = sum(_size(frame) for view in self.views for frame in view.frames)
        return frames + len(str(self.facts))

    @property
    def least_bytes(self) -> int:
        """About what is left when `thin` can do no more."""
        sizes = (sorted(map(_size, view.frames))[:-FEWEST_FRAMES] for view in self.views)
        return self.size_bytes - sum(map(sum, sizes))

    def thin(self) -> bool:
        """Drop the frame that leaves the smallest gap in the longest slider, if one can be spared."""
        view = max(self.views, key=lambda view: len(view.frames), default=None)
        if view is None or len(view.frames) <= FEWEST_FRAMES:
            return False
        places = [frame["at"] for frame in view.frames]
        inner = [at for at in range(1, len(places) - 1) if places[at] != view.first]
        del view.frames[min(inner, key=lambda at: places[at + 1] - places[at - 1])]
        return True


@np.errstate(all="ignore")  # Pixels may be infinite.
def draw(images: Images, allowance: int, note: str = "") -> Pictures:
    """The sliders get as many frames as fit in about `allowance` bytes."""
    display, (volume, z) = images.display, images.first
    first = images.read(volume, z)
    painter, spectrum = _Painter(images, first), NoiseSpectrum(first.valid.shape, display)
    patches = spectrum.add(first)
    sliders = max((images.depth > 1) + (images.volumes > 1), 1)
    noun = "Slice" if display.volume else "Frame"

    def read_slice(at: int) -> Plane:
        spectrum.add(plane := images.read(volume, at))
        return plane

    title = f"{noun}s" if images.depth > 1 else "Whole image"
    views = [painter.slider(title, noun, images.depth, z, first, read_slice, allowance // sliders)]
    curves = spectrum.curves()
    if images.volumes > 1:
        repeats = [first]

        def read_volume(at: int) -> Plane:
            repeats.append(images.read(at, z))
            return repeats[-1]

        # Diffusion weighting and echo time change the brightness, so each volume has its own window.
        each = _Painter(images, first, own_windows=not display.fixed_window)
        planes = (images.volumes, volume, first, read_volume)
        views.append(each.slider("Volumes", "Volume", *planes, allowance // sliders))
        views = views[images.depth == 1 :]
        # Anatomy only adds power, so the lower curve is nearer to the noise's.
        subtracted = between_volumes(repeats, display)
        if subtracted and (not curves or sum(subtracted["before"]) < sum(curves["before"])):
            curves, patches = subtracted, []
    if views[0].skip > 1:
        top, left = (max(length - REDUCED_SIDE, 0) // 2 for length in first.valid.shape)
        middle = first.cut(np.s_[top : top + REDUCED_SIDE, left : left + REDUCED_SIDE])
        views.append(painter.slider("Middle, every pixel", noun, images.depth, z, middle))
    if display.volume and images.reformat and images.depth > 2:
        views += painter.reformats(first)
    facts = {
        "units": display.units,
        "inverted": display.inverted,
        "reach": _RESIDUAL_DEVIATIONS * painter.deviation,
        "size": [*(count for count in (images.volumes, images.depth) if count > 1), *first.valid.shape],
        "spectrum": curves,
        "map": _noise_map(images, patches),
    }
    return Pictures(views, note, facts)


class _Painter:
    """Packs the planes of one entry with one window, and one scale for what was removed."""

    def __init__(self, images: Images, first: Plane, *, own_windows: bool = False) -> None:
        self._images, self._display = images, images.display
        self._window = None if own_windows else self._display.window or _measured_window(first)
        self.deviation = self._display.sigma or _deviation(first)

    def slider(
        self, title: str, noun: str, count: int, first: int, plane: Plane,
        read: Callable[[int], Plane] | None = None, allowance: int = 0,
    ) -> View:  # fmt: skip
        """`plane` is the one at `first`. With no `read` it is the only frame."""
        _, down, across = self._display.steps
        view = self._view(title, noun, count, first, plane, down / across)
        if read:
            wanted = min(max(allowance // _size(view.frames[0]), FEWEST_FRAMES), MOST_FRAMES, count)
            places = sorted(np.linspace(0, count - 1, wanted).round().astype(int).tolist())
            places.remove(min(places, key=lambda at: abs(at - first)))
            view.frames += [self._frame(at, read(at)) for at in places]
            view.frames.sort(key=lambda frame: frame["at"])
        return view

    def reformats(self, first: Plane) -> Iterator[View]:
        """The middle row and the middle column of every slice, with later slices on top."""
        images, (height, width) = self._images, first.valid.shape
        cuts = np.s_[height // 2], np.s_[:, width // 2]
        planes = (images.read(images.first[0], z) for z in range(images.depth))
        lines = [[[side[cut].copy() for side in plane[:3]] for cut in cuts] for plane in planes]
        thick, down, across = self._display.steps
        for at, (noun, count, step) in enumerate((("Row", height, across), ("Column", width, down))):
            before, after, valid = map(np.stack, zip(*(line[at] for line in reversed(lines)), strict=True))
            title = f"Cut along a {noun.lower()}"
            yield self._view(title, noun, count, count // 2, Plane(before, after, valid), thick / step)

    def _view(self, title: str, noun: str, count: int, at: int, plane: Plane, pixel: float) -> View:
        skip = _skip(plane.valid.shape)
        shape = plane.valid[::skip, ::skip].shape
        return View(title, noun, count, at, shape, pixel, skip, [self._frame(at, plane)])

    def _frame(self, at: int, plane: Plane) -> Frame:
        skip = _skip(plane.valid.shape)  # Pixels are skipped, since averaging them would hide the noise.
        plane = plane.cut(np.s_[::skip, ::skip])
        if plane.before.ndim == 3 and plane.before.shape[-1] != 3:
            plane = plane._replace(before=plane.before[..., 0], after=plane.after[..., 0])
        window, ct = self._window or _measured_window(plane), self._display.units == "HU"
        return {
            "at": at,
            "row": plane.row,
            "window": window,
            **pack_plane(plane, window, self.deviation, ct=ct),
        }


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
    return len(frame["after"]) + len(frame["removed"]) + 200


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
