"""The files beside the images that make the output of a BIDS dataset a BIDS derivative.

By BIDS's inheritance principle, a metadata file applies to an image if it lies in the image's folder or
above, has its suffix, and names no entity that the image lacks.
"""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from denoise_cli import formats
from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.result_row import FAILED
from denoise_cli.formats.metadata.json_sidecar import read_fields
from denoise_cli.formats.metadata.provenance import PRODUCT
from denoise_cli.version import VERSION

DESCRIPTION = "dataset_description.json"
RESERVED_FOLDERS = ("code", "derivatives", "sourcedata", "stimuli")  # Of a dataset, beside its subjects.
_BIDS_VERSION = "1.9.0"  # If the source states none.
_SIDECARS = (".json", ".bval", ".bvec")
_TABLES = ("events", "aslcontext")  # The suffixes of tables that say what each volume of a series is.
MetadataFile = tuple[str, frozenset[str], str]  # A path, and the entities and the suffix in its name.


class BidsImage(NamedTuple):
    """An input named by BIDS's rules, its dataset's folder, and the files that apply to it, top first."""

    source: InputFile
    root: str
    metadata: tuple[str, ...]

    @property
    def description(self) -> str:
        return os.path.join(self.root, DESCRIPTION)

    @property
    def suffix(self) -> str:
        return parse_name(os.path.basename(self.source.key))[1]

    @property
    def levels(self) -> list[str]:
        """The folders from which it inherits, the dataset's first."""
        folder, name = os.path.split(self.source.key)
        return _levels(folder, name.partition("_")[0])

    @property
    def inherited(self) -> list[str]:
        """Without the sidecars that are written with the image."""
        return [path for path in self.metadata if not formats.is_sidecar(path, self.source.key)]


def find_images(sources: Iterable[InputFile]) -> list[BidsImage]:
    images, listing = [], cache(metadata_in)
    for source in sources:
        folder, name = os.path.split(source.key)
        if name.startswith("sub-") and formats.split_suffix(name)[1]:
            levels = _levels(folder, name.partition("_")[0])
            metadata = applicable(name, (file for level in levels for file in listing(level)))
            images.append(BidsImage(source, levels[0], metadata))
    return images


def applicable(image_name: str, files: Iterable[MetadataFile]) -> tuple[str, ...]:
    """Of the files in an image's folder and above, the paths of those that apply to it."""
    entities, suffix = parse_name(image_name)
    return tuple(
        path
        for path, theirs, kind in files
        if theirs <= entities and (kind in _TABLES or (kind == suffix and path.endswith(_SIDECARS)))
    )


def refuse_broken_metadata(images: Iterable[BidsImage]) -> None:
    """Fail each image that inherits a JSON file which does not parse: its output would lack the fields."""

    @cache
    def fault(path: str) -> str | None:
        try:
            read_fields(path)
        except formats.FormatError as error:
            return f"its inherited sidecar {error}"
        return None

    for image in images:
        faults = (fault(path) for path in image.inherited if path.endswith(".json"))
        if not image.source.problem and (message := next(filter(None, faults), None)):
            image.source.problem = (FAILED, message)


def description(image: BidsImage, command: str) -> bytes:
    """The derivative's description. Its own entry in GeneratedBy is first, as BIDS asks."""
    source = read_fields(image.description)
    earlier = source.get("GeneratedBy")
    made_by = {"Name": PRODUCT, "Version": VERSION, "Description": f"denoise {command}"}
    fields: dict[str, Any] = {
        "Name": f"{source.get('Name') or os.path.basename(image.root)} ({PRODUCT})",
        "BIDSVersion": source.get("BIDSVersion") or _BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [made_by, *(earlier if isinstance(earlier, list) else [])],
        **{name: source[name] for name in ("License", "HEDVersion", "HowToAcknowledge") if name in source},
    }
    if doi := source.get("DatasetDOI"):
        fields["SourceDatasets"] = [{"DOI": doi}]
    return as_json(fields)


def as_json(fields: dict[str, Any]) -> bytes:
    return json.dumps(fields, indent=2).encode() + b"\n"


def parse_name(name: str) -> tuple[frozenset[str], str]:
    *entities, last = name.split("_")
    return frozenset(entities), last.partition(".")[0]


def _levels(folder: str, subject: str) -> list[str]:
    """From the dataset's folder, which holds the subject's, down to this one."""
    levels = [folder]
    for _ in range(3):  # The data type, the session and the subject.
        parent, name = os.path.split(levels[0])
        levels.insert(0, parent)
        if name == subject:
            return levels
    return [folder]


def metadata_in(folder: str) -> list[MetadataFile]:
    """The most general first."""
    return sorted(_parsed_files(folder), key=lambda found: (len(found[1]), found[0]))


def _parsed_files(folder: str) -> Iterator[MetadataFile]:
    with suppress(OSError):
        for name in os.listdir(folder):
            if name.endswith((*_SIDECARS, ".tsv")) and os.path.isfile(path := os.path.join(folder, name)):
                yield path, *parse_name(name)
