"""What the BIDS validator requires of a derivative, besides its description and its images' metadata."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from denoise_cli.batch.model.result_row import FOLDER_CSV
from denoise_cli.batch.planning import bids
from denoise_cli.batch.planning.bids import BidsImage
from denoise_cli.batch.system.paths import with_slashes
from denoise_cli.batch.system.text import decode
from denoise_cli.formats.metadata.json_sidecar import read_fields

IGNORE_FILE = ".bidsignore"
_SKULL_STRIPPED = "SkullStripped"  # Required of every derived MR and PET image, and of no raw one.
_MR_AND_PET = ("anat", "dwi", "fmap", "func", "perf", "pet")  # Their data types.
_SAMPLES = ("samples.tsv", "samples.json")  # A dataset with microscopy must list its samples.


def required_files(images: Sequence[BidsImage]) -> Iterator[tuple[str, bytes]]:
    """For the images of one dataset: each file's path from the dataset's folder, and its content."""
    root = images[0].root
    # A derivative states the field itself. Where it fails to, we cannot know the answer.
    if read_fields(images[0].description).get("DatasetType") != "derivative":
        for name in _sidecars_for_skull(images):
            yield name, bids.as_json({_SKULL_STRIPPED: False})
    has_microscopy = any(_data_type(image) == "micr" for image in images)
    for name in _SAMPLES if has_microscopy else ():
        with suppress(OSError):
            yield name, Path(root, name).read_bytes()


def ignore_list(images: Sequence[BidsImage], top: str, written: Iterable[str]) -> bytes:
    """The lines of the derivative at `top` and of its source, and what the run writes that is not BIDS."""
    lines = []
    for folder in (top, images[0].root):
        with suppress(OSError):
            lines += decode(Path(folder, IGNORE_FILE).read_bytes()).splitlines()
    lines.append(f"/{FOLDER_CSV}")
    inside = os.path.join(os.path.abspath(top), "")
    for path in map(os.path.abspath, written):
        if path.startswith(inside):
            lines.append("/" + with_slashes(path.removeprefix(inside)))
    tables = {path for image in images for path in image.inherited if path.endswith("events.tsv")}
    if any(map(_names_stimuli, tables)):  # The validator would miss the stimuli, which are not copied.
        lines += ["*events.tsv", "*events.json"]
    return "".join(f"{line}\n" for line in dict.fromkeys(lines)).encode(errors="surrogateescape")


def _names_stimuli(table: str) -> bool:
    with open(table, "rb") as file:
        return b"stim_file" in file.readline().split()


def _data_type(image: BidsImage) -> str:
    return os.path.basename(os.path.dirname(image.source.key))


def _sidecars_for_skull(images: Iterable[BidsImage]) -> list[str]:
    """New sidecars from which the images inherit the field, so that the source's stay exact copies.

    Only one JSON file in each folder may apply to an image. So the new one goes in the highest folder that
    has none of that suffix, or failing that, where none applies to this image.
    """
    listing, added = cache(bids.metadata_in), defaultdict[str, list[bids.MetadataFile]](list)
    states = cache(lambda path: _SKULL_STRIPPED in read_fields(path))
    for image in sorted(images, key=lambda image: os.path.basename(image.source.key).count("_")):
        name, ending, levels = os.path.basename(image.source.key), f"{image.suffix}.json", image.levels
        own = [path for path in image.metadata if path.endswith(ending)]
        covered = bids.applicable(name, (file for level in levels for file in added[level]))
        if covered or _data_type(image) not in _MR_AND_PET or any(map(states, own)):
            continue
        empty = [at for at in levels if not any(path.endswith(ending) for path, *_ in listing(at))]
        free = [at for at in levels[1:] if at not in map(os.path.dirname, own)]
        for level in (empty or free)[:1]:
            # Below the top, the validator requires some of the image's entities, such as its task.
            entities = name.split("_")[:-1] if level != image.root else []
            if os.path.basename(level).startswith("sub-"):
                entities = [entity for entity in entities if not entity.startswith("ses-")]
            sidecar = "_".join([*entities, ending])
            place = os.path.relpath(os.path.join(level, sidecar), image.root)
            added[level].append((place, *bids.parse_name(sidecar)))
    return [place for files in added.values() for place, *_ in files]
