"""Write a store like its source, or a new one, into an empty folder."""

import copy
import math
import shutil
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from denoise_cli.formats.boxes import Box, Boxes, Rearranged, bounded, lengths, single, slabs
from denoise_cli.formats.errors import FormatError
from denoise_cli.formats.metadata.provenance import PRODUCT, Provenance, find_stamp
from denoise_cli.formats.ngff import nodes
from denoise_cli.formats.ngff.conversion import new_image
from denoise_cli.formats.ngff.metadata import Image, ome_part, own_record
from denoise_cli.formats.ngff.nodes import ChunkedArray, Json
from denoise_cli.formats.ngff.pyramid import reduce_level
from denoise_cli.formats.output.target import Target
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.stores import store_files
from denoise_cli.formats.tiff import ome as ome_xml

_LABELS = "labels"
_COLLECTION_GROUP = "OME"  # Where bioformats2raw keeps the OME-XML.


def is_our_output(path: Path) -> bool:
    """Whether a store has our stamp, and nothing has been added to it, such as someone's labels."""
    try:
        record = own_record(path)
        return bool(find_stamp(str(record.get("stamp")))) and set(_members(path, record["image"])) <= set(
            record["members"]
        )
    except (FormatError, OSError, KeyError, TypeError, ValueError):
        return False


def _members(root: Path, node: str) -> list[str]:
    """The folders and files at the top of a store, in its image, and among that one's labels."""
    groups = dict.fromkeys(("", node, nodes.joined(node, _LABELS)))
    folders = ((group, nodes.inside(root, group)) for group in groups)
    found = ((group, path.name) for group, folder in folders if folder.is_dir() for path in folder.iterdir())
    return sorted(
        nodes.joined(*pair) for pair in found if not pair[1].startswith(".") and pair[1] != "zarr.json"
    )


class FileWriter:
    def __init__(self, target: Target, provenance: Provenance, streams: Mapping[Path, Path]) -> None:
        nodes.require_zarr()
        self.notes: tuple[str, ...] = ()
        self._target, self._stamp, self._folder = target, provenance.stamp, streams[target.path]
        self._new = None if target.header.format == target.format else new_image(target.header)
        self._levels: list[ChunkedArray] = []
        self._waiting: list[Array] = []
        self._parts, self._low, self._high = 0, math.inf, -math.inf

    def add(self, scan: Scan, stored: Array, storage: Storage) -> None:
        """The slices of a series wait until they fill a layer of chunks."""
        self._start(scan, stored.dtype)
        stack = self._target.header.shape[: -2 - len(scan.stack)]
        index = np.unravel_index(self._parts, stack) if stack else ()
        self._parts += 1
        if scan.stack or not stack:
            self._put(single(index), stored)
            return
        self._waiting.append(stored)
        end = int(index[-1]) + 1
        if end == stack[-1] or end % self._unit[len(stack) - 1] == 0:
            self._put((*single(index[:-1]), slice(end - len(self._waiting), end)), np.stack(self._waiting))
            self._waiting.clear()

    def add_whole(self, scan: Scan, samples: Boxes, storage: Storage) -> None:
        self._start(scan, samples.dtype)
        grey = (slice(0, 1),) * (len(samples.shape) - len(self._view.shape))
        for at in slabs(self._view.shape, unit=self._unit):
            self._put(at, samples[(*at, *grey)])

    def finish(self) -> None:
        image = self._image
        for level, (larger, smaller) in enumerate(pairwise(self._levels)):
            scales = zip(image.scale(level), image.scale(level + 1), strict=True)
            reduce_level(larger, smaller, [after / before if before else 0 for before, after in scales])
        groups = {image.node: self._image_attributes()}
        if image.root:
            parents = {
                str(parent).strip(".") for path in image.paths for parent in PurePosixPath(path).parents
            }
            groups = {
                node: nodes.attributes(image.root, node, image.version) for node in sorted(parents)
            } | groups
            self._copy_members(image.root)
        members = _members(self._folder, image.node)
        groups[""][PRODUCT] = {"stamp": self._stamp, "image": image.node, "members": members}
        for node, stated in groups.items():
            nodes.write_group(self._folder / node, stated, image.version)
        if (
            image.root
            and not self._target.encoding.residual
            and (dropped := sorted(set(_members(image.root, image.node)) - set(members)))
        ):
            self.notes += (f"what is not its image or labels is dropped: {', '.join(dropped)}",)

    def _start(self, scan: Scan, dtype: np.dtype[Any]) -> None:
        if self._levels:
            return
        image, axes = self._new or (scan.metadata, scan.metadata.shown)
        self._image: Image = image
        self._eight_bit = scan.eight_bit
        for path, source in zip(image.paths, image.arrays, strict=True):
            array = nodes.retyped(source, dtype)
            nodes.write_json(self._folder / path / nodes.array_file(image.version), array)
            if image.root and image.version == 2 and (stated := nodes.attributes(image.root, path, 2)):
                nodes.write_json(self._folder / path / ".zattrs", stated)
            self._levels.append(ChunkedArray(self._folder / path, array, writable=True))
        self._view, self._unit = (
            Rearranged(self._levels[0], axes),
            [self._levels[0].unit[axis] for axis in axes],
        )
        if scan.alpha is not None:
            self.notes += ("OME-Zarr has no alpha, so it is dropped",)
        if self._target.header.geometry:
            self.notes += ("OME-Zarr has no orientation, so its position in the scanner is dropped",)

    def _put(self, at: Box, values: Array) -> None:
        at = bounded(at, self._view.shape)
        self._view[at] = values.reshape(lengths(at))
        finite = np.isfinite(values)
        if finite.any():
            some = values.flat[finite.argmax()]
            self._low = min(self._low, float(values.min(initial=some, where=finite)))
            self._high = max(self._high, float(values.max(initial=some, where=finite)))

    def _image_attributes(self) -> Json:
        """The source's, for one pyramid of means. The channels' windows change only for other quantities."""
        stated = copy.deepcopy(self._image.stated)
        ome = ome_part(stated, self._image.version)
        del ome["multiscales"][1:]
        if len(self._levels) > 1:
            how = {"description": "Each level holds the means over bins of the level before it."}
            ome["multiscales"][0] |= {"type": "mean", "metadata": how}
        residual = self._target.encoding.residual
        if residual or self._new:
            low, high = (self._low, self._high) if self._low < self._high else (0, 1)
            low, high = (0, 255) if self._eight_bit and not residual else (low, high)
            for channel in (ome.get("omero") or {}).get("channels", ()):
                channel["window"] = {"min": low, "max": high, "start": low, "end": high}
        if residual:
            ome.pop("image-label", None)
        return stated

    def _copy_members(self, root: Path) -> None:
        node = self._image.node
        copied = [_COLLECTION_GROUP] * bool(node)
        copied += [nodes.joined(node, _LABELS)] * (not self._target.encoding.residual)
        for group in filter(lambda name: (root / name).is_dir(), copied):
            for name, entry in store_files(root / group):
                (path := self._folder / group / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(entry.path, path)
        xml, dtype = self._folder / _COLLECTION_GROUP / "METADATA.ome.xml", self._levels[0].dtype
        if node and xml.is_file() and dtype != nodes.array_type(self._image.arrays[0]):
            text = xml.read_bytes().decode(errors="surrogateescape")
            xml.write_bytes(ome_xml.retyped(text, dtype).encode(errors="surrogateescape"))
