"""Why a file was not processed. Each message is one line without the path, which the caller puts first."""

from collections.abc import Iterator
from contextlib import contextmanager


class FormatError(Exception):
    """The file holds an image that cannot be read, or cannot be written as asked: the input failed."""


class NotAnImage(FormatError):
    """The file is sound but holds nothing to denoise: the input is skipped."""


@contextmanager
def plain_errors(doing: str, passing: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Turn whatever a parser or a codec raises on a damaged file into a `FormatError`, save `passing`."""
    try:
        yield
    except FormatError:
        raise
    except passing:
        raise
    except MemoryError as error:
        raise FormatError(f"not enough memory to {doing}") from error
    except EOFError as error:
        raise cut_short("the data") from error
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise FormatError(f"cannot {doing}: {error.strerror.lower()}") from error
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise FormatError(f"cannot {doing}; it may be damaged ({cause})") from error


def cut_short(what: str, where: str = "early") -> FormatError:
    return FormatError(f"{what} ends {where}; copy the file again")
