"""Check and write the files that a run leaves besides its images."""

import os
from collections.abc import Callable
from pathlib import Path

from denoise_cli import formats
from denoise_cli.batch.system.atomic_write import replacing
from denoise_cli.batch.system.errors import UsageError, writing
from denoise_cli.batch.system.locks import when_free
from denoise_cli.batch.system.paths import is_stream, real_path

_START_BYTES = 4096


def refuse_foreign(path: str, is_ours: Callable[[bytes], bool], message: str, *, force: bool) -> None:
    """Raise if the file exists and `is_ours` rejects its first bytes.

    Discovery leaves this path out, so even `force` must not let an image there be replaced.
    """
    if not os.path.isfile(path) or is_stream(path):
        return
    with writing(path), when_free(lambda: open(path, "rb")) as file:
        start = file.read(_START_BYTES)
    if not start or is_ours(start):
        return
    if _is_image(path):
        raise UsageError(f"{path}: is an image, which a table or a report never replaces; name another path")
    if not force:
        raise UsageError(f"{path}: {message}, or use --force")


def write_whole(path: str, content: bytes) -> None:
    with writing(path), open(path, "ab") if is_stream(path) else replacing(real_path(path)) as file:
        file.write(content)


def _is_image(path: str) -> bool:
    try:
        formats.probe(Path(path))
    except formats.FormatError:
        return formats.has_image_suffix(Path(path))
    return True
