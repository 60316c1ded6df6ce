import json
from importlib.util import find_spec

import numpy as np

AXES = {
    "t": {"name": "t", "type": "time", "unit": "millisecond"},
    "c": {"name": "c", "type": "channel"},
    **{name: {"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"},
}
STEPS = {"t": 250, "c": 1, "z": 2, "y": 0.5, "x": 0.25}


def group(path, stated, version):
    import zarr

    stated = {"ome": stated | {"version": version}} if version == "0.5" else stated
    return zarr.open_group(path, mode="w", zarr_format=3 if version == "0.5" else 2, attributes=stated)


def store(path, pixels, version="0.5", axes=None, levels=2, more=None, name="s{}", **options):
    """An image made with zarr alone. Each level takes every second row and column of the one before."""
    axes, datasets = axes or "tczyx"[-pixels.ndim :], []
    for level in range(levels):
        scale = [STEPS[axis] * 2 ** (level * (axis in "yx")) for axis in axes]
        placing = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": [7] * len(axes)}]
        datasets.append({"path": name.format(level), "coordinateTransformations": placing})
    multiscale = {"name": "cells", "axes": [AXES[axis] for axis in axes], "datasets": datasets}
    multiscale |= {"version": version} if version != "0.5" else {}
    root = group(path, {"multiscales": [multiscale], **(more or {})}, version)
    options |= (
        {"dimension_names": list(axes)}
        if version == "0.5"
        else {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    )
    for level, dataset in enumerate(datasets):
        values = pixels[..., :: 2**level, :: 2**level]
        root.create_array(dataset["path"], shape=values.shape, dtype=values.dtype, **options)[...] = values
    return path


def with_labels(path, labels, version="0.5"):
    group(path / "labels", {"labels": ["nuclei"]}, version)
    store(path / "labels/nuclei", labels, version, more={"image-label": {"version": version}})
    return path


def level(path, name="s0"):
    import zarr

    return np.asarray(zarr.open_array(path / name, mode="r"))


def ome(path):
    if (path / "zarr.json").exists():
        return json.loads((path / "zarr.json").read_bytes())["attributes"]["ome"]
    return json.loads((path / ".zattrs").read_bytes())


def validate(path):
    """By OME's own models, where they are installed."""
    if find_spec("ome_zarr_models"):
        import zarr
        from ome_zarr_models import v04, v05

        models = v05 if (path / "zarr.json").exists() else v04
        models.Image.from_zarr(zarr.open_group(path, mode="r"))
