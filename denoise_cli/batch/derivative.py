"""Write the metadata that BIDS images share, and the dataset's description, beside a run's images."""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from denoise_cli import formats
from denoise_cli.batch.model.options import ProcessingOptions, RunOptions, split_name
from denoise_cli.batch.model.result_row import OK
from denoise_cli.batch.planning import bids
from denoise_cli.batch.planning.bids import BidsImage
from denoise_cli.batch.resume.record_db import FOLDER
from denoise_cli.batch.resume.tracker import ResumeTracker
from denoise_cli.batch.system.atomic_write import replacing
from denoise_cli.batch.system.errors import writing
from denoise_cli.batch.system.paths import file_id


def write_metadata(
    run: RunOptions,
    options: ProcessingOptions,
    images: Sequence[BidsImage],
    tracker: ResumeTracker,
    warn: Callable[[str], None],
) -> None:
    """For each image that has an output. A file that another program wrote, or that was edited, stays."""
    images = [image for image in images if (row := tracker.rows.get(image.source.key)) and row.status == OK]
    if run.dry_run or options.picture or not images:
        return
    read = {file_id(path) for path in {p for image in images for p in (image.description, *image.metadata)}}
    marks = run.output_folder and os.path.join(run.output_folder, FOLDER, "copies")
    for _, output, is_file in run.image_outputs:
        if is_file or run.output_file:
            wanted = _beside_file(images[0], output) if is_file else iter(())
        else:
            wanted = _in_folder(images, output, options.command, tracker)
        written: dict[str, bytes] = {}
        for path, content, replaceable in wanted:
            if written.setdefault(path, content) != content:
                warn(f"{path}: two datasets each have a file of this name; give each an output folder")
                continue
            with writing(path):
                old = Path(path).read_bytes() if os.path.exists(path) else None
                if old == content:
                    continue
                ours = old in (None, replaceable) or (marks and os.path.exists(_mark(marks, old or b"")))
                if old is not None and (file_id(path) in read or not (ours or options.force)):
                    warn(f"{path}: exists and is not our output, so it stays as it is")
                    continue
                if marks:
                    os.makedirs(marks, exist_ok=True)
                    with suppress(FileExistsError):
                        Path(_mark(marks, content)).touch(exist_ok=False)
                with replacing(path) as file:
                    file.write(content)


def _mark(folder: str, content: bytes) -> str:
    """An empty file that says that we wrote this content, which a copy cannot say by a stamp."""
    return os.path.join(folder, hashlib.sha256(content).hexdigest()[:32])


def _in_folder(
    images: Sequence[BidsImage], output: str, command: str, tracker: ResumeTracker
) -> Iterator[tuple[str, bytes, bytes | None]]:
    """Each file keeps its place relative to its image. One from above the input folder goes to the top."""
    copies: dict[tuple[str, str], None] = {}
    datasets: dict[str, BidsImage] = {}
    for image in images:
        folder, subfolder = os.path.dirname(image.source.key), os.path.dirname(image.source.name)
        for path in (*image.inherited, image.description):
            place = os.path.normpath(os.path.join(subfolder, os.path.relpath(path, folder)))
            outside = place.startswith(os.pardir + os.sep)
            copy = os.path.join(output, os.path.basename(place) if outside else place)
            if path != image.description:
                copies[path, copy] = None
            elif not outside and (image.source.key not in tracker.reused or not os.path.exists(copy)):
                datasets[copy] = image
    for path, copy in copies:
        yield copy, Path(path).read_bytes(), None
    for copy, image in datasets.items():
        if os.path.exists(image.description):
            yield copy, bids.description(image, command), None


def _beside_file(image: BidsImage, output: str) -> Iterator[tuple[str, bytes, bytes | None]]:
    """An output of another name inherits nothing, so it gets sidecars of its own, with the JSON merged."""
    stem = os.path.splitext(os.path.basename(image.source.key))[0]
    for extension in (".json", ".bval", ".bvec"):
        kind = stem.rpartition("_")[2].partition(".")[0] + extension
        paths = [path for path in image.metadata if path.endswith(kind)]
        copy = split_name(output)[0] + extension
        if set(paths) & set(image.inherited) and formats.is_sidecar(copy, output):
            nearest = content = Path(paths[-1]).read_bytes()  # If it is the image's own, it is there already.
            if extension == ".json" and len(paths) > 1:
                content = bids.as_json({k: v for path in paths for k, v in bids.read_json(path).items()})
            yield copy, content, nearest
