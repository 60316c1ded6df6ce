"""The groups and arrays of a local Zarr store, in versions 2 and 3. Nothing outside the store is opened."""

import json
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from denoise_cli.formats.errors import NEEDS_ZARR, FormatError, NotAnImage
from denoise_cli.formats.stores import store_files

Json = dict[str, Any]

_CONCURRENCY = 2  # The chunks that are decoded at once. Each is in memory twice.


def require_zarr() -> None:
    if not find_spec("zarr"):
        raise NotAnImage(NEEDS_ZARR)


def inside(root: Path, name: str) -> Path:
    """The place of a path that the store's metadata give."""
    is_plain = not re.search(r"[:\\\0]", name) and not name.startswith("/") and ".." not in name.split("/")
    if not is_plain or not Path(os.path.realpath(root / name)).is_relative_to(os.path.realpath(root)):
        raise FormatError(f"{name} leads outside the store; only what is in it is read")
    return root / name


def check_files(root: Path) -> None:
    """A store that arrives in a watched folder must not get other files of this machine copied out."""
    for name, entry in store_files(root):
        if not entry.is_file(follow_symlinks=False) and not inside(root, name).is_file():
            raise FormatError(f"{name} is not a file, nor a link to one; copy the store again")


def read_json(root: Path, name: str) -> Json | None:
    """None if there is no such file."""
    if not (path := inside(root, name)).is_file():
        return None
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise FormatError(f"its {name} is not valid JSON; copy the store again")
    return content


def joined(*names: str) -> str:
    return "/".join(filter(None, names))


def attributes(root: Path, node: str, version: int) -> Json:
    if version == 2:
        return read_json(root, joined(node, ".zattrs")) or {}
    return dict((read_json(root, joined(node, "zarr.json")) or {}).get("attributes") or {})


def write_json(path: Path, content: Json) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(json.dumps(content, indent=2).encode() + b"\n")


def write_group(folder: Path, stated: Json, version: int) -> None:
    if version == 3:
        write_json(folder / "zarr.json", {"zarr_format": 3, "node_type": "group", "attributes": stated})
        return
    write_json(folder / ".zgroup", {"zarr_format": 2})
    if stated:
        write_json(folder / ".zattrs", stated)


def array_file(version: int) -> str:
    return "zarr.json" if version == 3 else ".zarray"


def array_type(array: Json) -> np.dtype[Any]:
    stated = array.get("data_type", array.get("dtype"))
    try:
        dtype = np.dtype(stated if isinstance(stated, str) else object)
    except TypeError:
        dtype = np.dtype(object)
    if dtype.kind not in "biuf":
        raise FormatError(f"Zarr arrays of type {stated} are not denoised; save them as float32")
    return dtype.newbyteorder("=")


def retyped(array: Json, dtype: np.dtype[Any]) -> Json:
    """An array's metadata for another type, with the same chunks, shards and compression."""
    if array_type(array) == dtype:
        return array
    if array["zarr_format"] == 2:  # Filters, such as a delta, are made for one type.
        return array | {"dtype": dtype.newbyteorder("<").str, "fill_value": 0, "filters": None}
    return array | {
        "data_type": dtype.name,
        "fill_value": 0,
        "codecs": _retyped_codecs(array["codecs"], dtype),
    }


def _retyped_codecs(codecs: list[Any], dtype: np.dtype[Any]) -> list[Json]:
    result = []
    for each in codecs:
        codec: Json = {"name": each} if isinstance(each, str) else each
        name, settings = codec["name"], codec.get("configuration", {})
        if name == "bytes":
            settings = {"endian": "little"} | settings
        elif name == "blosc" and "typesize" in settings:
            settings = settings | {"typesize": dtype.itemsize}
        elif name == "sharding_indexed":
            settings = settings | {"codecs": _retyped_codecs(settings["codecs"], dtype)}
        elif "dtype" in settings:
            continue
        result.append(codec | {"configuration": settings} if settings else codec)
    return result


class ChunkedArray:
    """An array that is read and set by boxes. `unit` is what is written at once: a shard, or else a chunk."""

    def __init__(self, folder: Path, metadata: Json, *, writable: bool = False) -> None:
        require_zarr()
        # Unpickling a chunk would run whatever program it holds.
        if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps(metadata)):
            raise FormatError("its chunks are pickled, and are not read; save it with another codec")
        import zarr
        from zarr.storage import LocalStore

        # Without a fill value, a chunk that is left out would be undefined.
        self._settings = {
            "async.concurrency": _CONCURRENCY,
            "array.write_empty_chunks": metadata.get("fill_value") is None,
        }
        with self._configured():
            store = LocalStore(folder, read_only=not writable)
            self._array = zarr.open_array(
                store, mode="r+" if writable else "r", zarr_format=metadata["zarr_format"]
            )
        self.shape: tuple[int, ...] = self._array.shape
        self.dtype = array_type(metadata)
        self.chunks: tuple[int, ...] = self._array.chunks
        self.unit: tuple[int, ...] = self._array.shards or self.chunks

    def __getitem__(self, at: tuple[slice, ...]) -> Any:
        with self._configured():
            return np.asarray(self._array[at], self.dtype)

    def __setitem__(self, at: tuple[slice, ...], values: Any) -> None:
        with self._configured():
            self._array[at] = values

    @contextmanager
    def _configured(self) -> Iterator[None]:
        import zarr

        with warnings.catch_warnings(), zarr.config.set(self._settings):
            warnings.simplefilter("ignore")  # Of codecs that the specification does not list.
            yield
