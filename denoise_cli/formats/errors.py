"""Why a file was not processed. Each message is one line without the path, which the caller puts first."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# How Python's gzip module and zlib word it.
_CHECKSUM_FAILURE = re.compile("CRC check failed|Incorrect length of data produced|incorrect data check")
# How libraries written in C word it, where they raise no MemoryError.
_ALLOCATION_FAILURE = re.compile(r"(?i)out of memory|insufficient memory|bad_alloc|alloc\w* fail|MEM_ERROR")
NEEDS_PYAV = "video needs PyAV: pip install 'denoise-cli[video]'"
NEEDS_ZARR = "OME-Zarr needs the zarr library: pip install 'denoise-cli[zarr]'"


class FormatError(Exception):
    """The file holds an image that cannot be read, or cannot be written as asked: the input failed."""


class NotAnImage(FormatError):
    """The file is intact but holds nothing to denoise: the input is skipped."""


class UnreadFormat(NotAnImage):
    """An image of a kind that is not read. Such inputs are skipped too, and counted in a warning."""

    ENDING = ", which is not read; convert it to NIfTI or TIFF"

    def __str__(self) -> str:
        return super().__str__() + self.ENDING


@contextmanager
def as_format_errors(doing: str, passing: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Turn whatever a parser or a codec raises on a damaged file into a `FormatError`, except `passing`."""
    try:
        yield
    except FormatError:
        raise
    except passing:
        raise
    except MemoryError as error:
        raise FormatError(f"not enough memory to {doing}") from error
    except ImportError as error:
        raise library_error(error) from error
    except EOFError as error:
        raise truncated("the data") from error
    except Exception as error:
        if _CHECKSUM_FAILURE.search(str(error)):
            raise failed_checksum("the compressed data") from error
        if isinstance(error, OSError) and error.strerror:
            raise FormatError(f"cannot {doing}: {error.strerror.lower()}") from error
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        if _ALLOCATION_FAILURE.search(cause):
            raise FormatError(f"not enough memory to {doing}") from error
        raise FormatError(
            f"cannot {doing}; {memory_cap_advice() or 'it may be damaged'} ({cause})"
        ) from error


@contextmanager
def quiet(library: str) -> Iterator[None]:
    """Hide a library's warnings and log records about harmless irregularities, then restore its settings."""
    import logging  # Here, because an idle rerun imports this module and needs no logging.

    logger, handler = logging.getLogger(library), logging.NullHandler()
    propagate, logger.propagate = logger.propagate, False
    logger.addHandler(handler)  # With no handler, records would go to standard error.
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=rf"{library}\b")
            yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagate


def library_error(error: Exception) -> FormatError:
    cause = " ".join(str(error).split())[:200]
    advice = memory_cap_advice() or "reinstall it"
    return FormatError(f"a library that this format needs fails to load ({cause}); {advice}")


def memory_cap_advice() -> str | None:
    """What to say if this process's memory is capped, under which libraries fail in many ways."""
    if sys.platform == "win32":
        return None
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    if not (caps := [limit for limit in limits if limit != resource.RLIM_INFINITY]):
        return None
    return f"its memory is capped at {min(caps) >> 20} MB, which may be too little; raise the cap (ulimit)"


def failed_checksum(what: str) -> FormatError:
    return FormatError(f"the checksum of {what} is wrong, so the file is damaged; copy it again")


def truncated(what: str, where: str = "early") -> FormatError:
    return FormatError(f"{what} ends {where}; copy the file again")
