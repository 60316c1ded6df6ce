"""The ways a run can go wrong, and the one line that each becomes."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from denoise_cli.formats.errors import memory_cap_advice


class UsageError(Exception):
    """The run cannot start as it was asked for. The message names the cause and what to do."""


class RunError(Exception):
    """Something that all inputs depend on failed, such as the output folder."""


class InputError(Exception):
    """One input cannot be processed. The message leaves out its path, which the row holds."""


_NOT_FOUND = 2, 3  # Windows' codes for a missing file and folder, which it words in ways of its own.
_ADVICE = {
    errno.ENOENT: "check the path",
    errno.ENOSPC: "free some space and run again",
    errno.EDQUOT: "free some space and run again",
    errno.EACCES: "check its permissions",
    errno.EROFS: "choose a place that can be written",
}
if sys.platform == "win32":  # It gives this error too for a CSV that a spreadsheet has open.
    _ADVICE[errno.EACCES] = "close any program that has it open, or check its permissions"


@contextmanager
def writing(path: str) -> Iterator[None]:
    """A failure to write something that the whole run depends on ends the run."""
    try:
        yield
    except OSError as error:
        raise RunError(f"{path}: cannot write: {cause(error)}") from error


def dangling_link(path: str | os.PathLike[str]) -> str | None:
    """What to say if the path is a symbolic link to nothing, as DataLad leaves for a file not yet fetched."""
    if os.path.islink(path) and not os.path.exists(path):
        return "a symbolic link whose target is missing; fetch the file, or repair the link"
    return None


def cause(error: BaseException) -> str:
    """Say in one line what went wrong, without the path that an OSError repeats."""
    if isinstance(error, MemoryError):
        return "out of memory; run with fewer --jobs or more memory"
    if isinstance(error, FileNotFoundError) and error.filename and (link := dangling_link(error.filename)):
        return link
    if isinstance(error, OSError) and error.strerror:
        advice = _ADVICE.get(error.errno or 0)
        reason = os.strerror(errno.ENOENT) if getattr(error, "winerror", 0) in _NOT_FOUND else error.strerror
        return reason[0].lower() + reason[1:] + (f"; {advice}" if advice else "")
    text = " ".join(str(error).split()) or type(error).__name__
    # Under a cap, a library cannot be mapped or a thread cannot start.
    capped = isinstance(error, ImportError | RuntimeError | SystemError) and memory_cap_advice()
    return f"{text}; {capped}" if capped else text
