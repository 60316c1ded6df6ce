"""Remember the files we wrote that cannot carry a stamp, such as sidecars, so that no other is removed."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from denoise_cli.batch.resume.record_db import FOLDER
from denoise_cli.batch.system.locks import when_free
from denoise_cli.batch.system.paths import content_digest, with_slashes


class Marks:
    """A mark is an empty file, named by a hash of a file's place, its content and what it was written for.

    So a file that was edited or replaced has no mark, and marks outlive a damaged record.
    """

    def __init__(self, output_folder: str) -> None:
        self._top = output_folder or os.curdir
        self._folder = os.path.join(output_folder, FOLDER, "copies")

    def add(self, path: str, owner: str) -> None:
        """`owner` is the image whose sidecar it is, or the dataset that it was copied from."""
        self._create(self._name(path, owner))

    def remove_if_ours(self, path: str, owner: str) -> bool:
        """Remove a file if it is as we wrote it for this owner, and return whether it has gone."""
        with suppress(FileNotFoundError):  # An overlapping run may remove it too.
            if not os.path.exists(mark := self._name(path, owner)):
                return False
            when_free(lambda: os.unlink(path))
            os.unlink(mark)
        return True

    def add_content(self, content: bytes) -> None:
        """Note that we wrote this content somewhere, which lets a later run update it."""
        self._create(self._hashed(content))

    def has_content(self, content: bytes) -> bool:
        return os.path.exists(self._hashed(content))

    def place(self, path: str) -> str:
        """A path as it is from the output folder, so that the folder may move."""
        with suppress(ValueError):  # On Windows, for another drive.
            return with_slashes(os.path.relpath(path, self._top))
        return os.path.abspath(path)

    def _name(self, path: str, owner: str) -> str:
        return self._hashed(os.fsencode("\0".join((self.place(path), owner, content_digest([path])))))

    def _hashed(self, content: bytes) -> str:
        return os.path.join(self._folder, hashlib.sha256(content).hexdigest()[:32])

    def _create(self, mark: str) -> None:
        os.makedirs(self._folder, exist_ok=True)
        with suppress(FileExistsError):
            Path(mark).touch(exist_ok=False)
