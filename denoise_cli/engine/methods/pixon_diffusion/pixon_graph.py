"""Pixons: connected regions of like value, and the graph of their shared borders."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.engine.runtime.scratch import empty, zeros
from denoise_cli.engine.runtime.threads import in_strips, strip_rows

Labels = NDArray[np.uint32]
_FREE = np.uint32(0xFFFFFFFF)


class PixonGraph(NamedTuple):
    """Each pixel's pixon, each pixon's area, and for each edge its two pixons and their border's length."""

    labels: Labels
    areas: Array
    first: Labels
    second: Labels
    borders: Array

    def means(self, image: Array) -> Array:
        return (_sums(self.labels.reshape(-1), image.ravel(), len(self.areas)) / self.areas).astype(
            np.float32
        )

    def paint(self, values: Array) -> Array:
        return values.take(self.labels)


def cluster(guide: Array, tolerance: float, largest: int) -> PixonGraph:
    """Grow each pixon outwards from its first free pixel, over pixels within `tolerance` of that one.

    Pixons come out small at detail, and stop at `largest` pixels in flat areas. Strips of the image are
    clustered apart, to share the work; the graph joins them again.
    """
    labels = np.full(guide.shape, _FREE)
    rows = strip_rows(guide.shape[1])
    strips = in_strips(_grow, len(guide), rows, guide, np.float32(tolerance), largest, labels)
    count = 0
    for index, areas in enumerate(strips):
        labels[index * rows : (index + 1) * rows] += np.uint32(count)
        count += len(areas)
    return PixonGraph(labels, np.concatenate(strips), *_edges(labels, count))


def cluster_by_level(guide: Array, spacing: float, side: int) -> PixonGraph:
    """Pixons are the connected parts of each band of values, `spacing` wide, within squares of this side.

    No choice depends on an earlier one, so rounding the guide differently moves a pixel or two at most.
    """
    labels = np.empty(guide.shape, np.uint32)
    areas = _connect(np.floor(guide / np.float32(spacing)), side, labels)
    return PixonGraph(labels, areas, *_edges(labels, len(areas)))


@kernel
def _connect(codes: Array, side: int, labels: Labels) -> Array:
    """Label each run of equal codes in a row, join the runs that touch, and number what is left."""
    height, width = codes.shape
    parents, count = empty(height * width + 1, np.uint32), np.uint32(0)
    for y in range(height):
        row, out, above, upper = codes[y], labels[y], codes[y - 1], labels[y - 1]
        for start in range(0, width, side):
            last = np.float32(np.nan)
            for x in range(start, min(start + side, width)):
                code = row[np.uint64(x)]
                count += np.uint32(code != last)
                out[np.uint64(x)] = parents[count] = count
                last = code
        for x in range(width if y % side else 0):
            if row[x] == above[x] and (out[x] != out[x - 1] or upper[x] != upper[x - 1] or x == 0):
                one, other = out[x], upper[x]
                while parents[one] != one:
                    one = parents[one]
                while parents[other] != other:
                    other = parents[other]
                parents[max(one, other)] = parents[out[x]] = min(one, other)
    pixons = np.uint32(0)
    for run in range(1, count + 1):  # A parent comes before its runs, and so has its number by now.
        is_first = parents[run] == run
        parents[run] = pixons if is_first else parents[parents[run]]
        pixons += np.uint32(is_first)
    areas = zeros(int(pixons), np.float32)
    for y in range(height):
        out = labels[y]
        for x in range(width):
            out[x] = parents[out[x]]
            areas[out[x]] += 1
    return areas


@kernel
def _grow(guide: Array, tolerance: np.float32, largest: int, labels: Labels, start: int, stop: int) -> Array:
    width = guide.shape[1]
    areas = empty((stop - start) * width, np.float32)
    queue = empty((largest, 2), np.int64)
    count = 0
    for row in range(start, stop):
        for column in range(width):
            if labels[row, column] != _FREE:
                continue
            seed = guide[row, column]
            labels[row, column], queue[0, 0], queue[0, 1] = count, row, column
            head, area = 0, 1
            while head < area < largest:
                for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0)):
                    y, x = queue[head, 0] + dy, queue[head, 1] + dx
                    inside = start <= y < stop and 0 <= x < width and area < largest
                    if inside and labels[y, x] == _FREE and abs(guide[y, x] - seed) <= tolerance:
                        labels[y, x], queue[area, 0], queue[area, 1] = count, y, x
                        area += 1
                head += 1
            areas[count] = area
            count += 1
    return areas[:count]


@helper
def _touch(one: int, other: int, newest: Labels, links: Labels, borders: Array, count: int) -> int:
    """Lengthen the border of two pixons. Each pixon's edges form a chain that starts at `newest`."""
    low, high = min(one, other), max(one, other)
    edge = newest[high]
    while edge != _FREE and links[0, edge] != low:
        edge = links[2, edge]
    if edge != _FREE:
        borders[edge] += 1
        return count
    links[0, count], links[1, count], links[2, count], borders[count] = low, high, newest[high], 1
    newest[high] = count
    return count + 1


@kernel
def _edges(labels: Labels, pixons: int) -> tuple[Labels, Labels, Array]:
    height, width = labels.shape
    # The graph is planar, so it has under three edges a node.
    links, borders = empty((3, 3 * pixons), np.uint32), empty(3 * pixons, np.float32)
    newest = empty(pixons, np.uint32)
    for pixon in range(pixons):
        newest[pixon] = _FREE
    count = 0
    for y in range(height):
        for x in range(width):
            if x and labels[y, x - 1] != labels[y, x]:
                count = _touch(labels[y, x - 1], labels[y, x], newest, links, borders, count)
            if y and labels[y - 1, x] != labels[y, x]:
                count = _touch(labels[y - 1, x], labels[y, x], newest, links, borders, count)
    return links[0, :count], links[1, :count], borders[:count]


@kernel
def _sums(labels: Labels, values: Array, count: int) -> NDArray[np.float64]:
    sums, half = zeros(count, np.float64), len(labels) // 2
    for index in range(half):  # Neighbours share a pixon, so each would wait for the one before.
        sums[labels[index]] += values[index]
        sums[labels[np.uint64(index + half)]] += values[np.uint64(index + half)]
    if len(labels) % 2:
        sums[labels[-1]] += values[-1]
    return sums
