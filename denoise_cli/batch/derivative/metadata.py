"""Write the metadata that BIDS images share, and the dataset's description, beside a run's images."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from denoise_cli import formats
from denoise_cli.batch.derivative.required import IGNORE_FILE, ignore_list, required_files
from denoise_cli.batch.model.job import RANK_MAP
from denoise_cli.batch.model.options import ProcessingOptions, RunOptions, split_name
from denoise_cli.batch.model.result_row import OK
from denoise_cli.batch.planning import bids
from denoise_cli.batch.planning.bids import BidsImage
from denoise_cli.batch.resume.tracker import ResumeTracker
from denoise_cli.batch.system.atomic_write import replacing
from denoise_cli.batch.system.errors import writing
from denoise_cli.batch.system.paths import file_id
from denoise_cli.formats.metadata.json_sidecar import read_fields
from denoise_cli.formats.registry import GRADIENT_TABLE


class _Wanted(NamedTuple):
    path: str
    content: bytes
    owner: str  # For its mark.
    replaceable: bytes | None = None  # Content that may be overwritten, though it has no mark.


def write_metadata(
    run: RunOptions,
    options: ProcessingOptions,
    images: Sequence[BidsImage],
    tracker: ResumeTracker,
    warn: Callable[[str], None],
) -> set[str]:
    """For each image that has an output. A file that another program wrote, or that was edited, stays.

    Returns the paths of the files that belong there.
    """
    images = [image for image in images if (row := tracker.rows.get(image.source.key)) and row.status == OK]
    if run.dry_run or options.picture or not images:
        return set()
    read = {file_id(path) for path in {p for image in images for p in (image.description, *image.metadata)}}
    marks, written = tracker.sidecars.marks, dict[str, bytes]()
    for kind, output, is_file in run.image_outputs:
        if is_file or run.output_file:
            wanted = _beside_file(images[0], output, marks.place(output)) if is_file else iter(())
        else:
            wanted = _in_folder(images, output, run, options.command, tracker, warn)
        for path, content, owner, replaceable in wanted:
            if kind == RANK_MAP and path.endswith(GRADIENT_TABLE):  # It is one volume.
                continue
            if written.setdefault(path, content) != content:
                warn(f"{path}: two datasets each have a file of this name; give each an output folder")
                continue
            with writing(path):
                old = Path(path).read_bytes() if os.path.exists(path) else None
                ours = old in (None, replaceable) or marks.has_content(old or b"")
                if old != content:
                    if old is not None and (file_id(path) in read or not (ours or options.force)):
                        warn(f"{path}: exists and is not our output, so it stays as it is")
                        continue
                    marks.add_content(content)
                    with replacing(path) as file:
                        file.write(content)
                elif not ours or file_id(path) in read:
                    continue
                marks.add(path, owner)
        if not (is_file or run.output_file):
            for path, image in _no_longer_inherited(images, output, set(written)).items():
                with writing(path):
                    stays = file_id(path) not in read and not marks.remove_if_ours(path, image.root)
                if stays and image.source.key not in tracker.reused:
                    warn(f"{path}: applies to the new images but not to their sources; remove it if stale")
    return set(written)


def _place(image: BidsImage, path: str) -> str | None:
    """Where a file of the image's dataset goes in the output folder. None if it is above the input folder."""
    folder, subfolder = os.path.dirname(image.source.key), os.path.dirname(image.source.name)
    place = os.path.normpath(os.path.join(subfolder, os.path.relpath(path, folder)))
    return None if place.startswith(os.pardir + os.sep) else place


def _in_folder(
    images: Sequence[BidsImage],
    output: str,
    run: RunOptions,
    command: str,
    tracker: ResumeTracker,
    warn: Callable[[str], None],
) -> Iterator[_Wanted]:
    """Each file keeps its place relative to its image. One from above the input folder goes to the top."""
    copies: dict[tuple[str, str], str] = {}
    datasets: dict[tuple[str, str], list[BidsImage]] = {}
    for image in images:
        for path in image.inherited:
            copies[path, os.path.join(output, _place(image, path) or os.path.basename(path))] = image.root
        if (place := _place(image, image.description)) and os.path.exists(image.description):
            datasets.setdefault((image.root, os.path.join(output, place)), []).append(image)
    for (path, copy), root in copies.items():
        yield _Wanted(copy, Path(path).read_bytes(), root)
    for (root, description), members in datasets.items():
        top = os.path.dirname(description)
        try:
            if not os.path.exists(description) or any(m.source.key not in tracker.reused for m in members):
                yield _Wanted(description, bids.description(members[0], command), root)
            for name, content in required_files(members):
                yield _Wanted(os.path.join(top, name), content, root)
        except formats.FormatError as error:
            warn(f"{root}: its {error}, or the output is no BIDS derivative")
        yield _Wanted(os.path.join(top, IGNORE_FILE), ignore_list(members, top, run.written), root)


def _no_longer_inherited(images: Sequence[BidsImage], output: str, wanted: set[str]) -> dict[str, BidsImage]:
    """The files in the output folder that apply to an image there, though not to its source."""
    listing, found = cache(bids.metadata_in), {}
    for image in images:
        *folders, name = image.source.name.split(os.sep)
        levels = [os.path.join(output, *folders[:depth]) for depth in range(len(folders) + 1)]
        copy = os.path.join(output, image.source.name)
        files = (file for level in levels[-len(image.levels) :] for file in listing(level))
        for path in bids.applicable(name, files):
            if path not in wanted and not formats.is_sidecar(path, copy):
                found[path] = image
    return found


def _beside_file(image: BidsImage, output: str, owner: str) -> Iterator[_Wanted]:
    """An output of another name inherits nothing, so it gets sidecars of its own, with the JSON merged."""
    for extension in (".json", ".bval", ".bvec"):
        paths = [path for path in image.metadata if path.endswith(image.suffix + extension)]
        copy = split_name(output)[0] + extension
        if set(paths) & set(image.inherited) and formats.is_sidecar(copy, output):
            nearest = content = Path(paths[-1]).read_bytes()  # If it is the image's own, it is there already.
            if extension == ".json" and len(paths) > 1:
                content = bids.as_json({k: v for path in paths for k, v in read_fields(path).items()})
            yield _Wanted(copy, content, owner, nearest)
