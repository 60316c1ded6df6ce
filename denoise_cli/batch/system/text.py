"""Read text as editors and spreadsheets save it, and show paths as text."""

import codecs
import re

from denoise_cli.batch.system.paths import plain

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_HALF_CHARACTER = re.compile(r"[\ud800-\udc7f\udd00-\udfff]")  # A name on Windows may be broken UTF-16.


def decode(data: bytes) -> str:
    """Decode UTF-8, -16 or -32. Bytes of a legacy code page are kept as surrogates, never guessed at."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:  # Unmarked UTF-16: ASCII has a zero in every other byte.
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    text = data.decode(encoding, "replace") if encoding else data.decode("utf-8", "surrogateescape")
    return text.lstrip("\ufeff").rstrip("\x1a")


def valid_unicode(text: str) -> str:
    """Spell out the bytes of a file name that are not UTF-8, as in `\\xe9`, and show paths plainly."""
    text = plain(text)
    if text.isascii():
        return text
    text = _HALF_CHARACTER.sub(lambda match: ascii(match[0])[1:-1], text)
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def one_line(text: str) -> str:
    """Spell out line breaks and terminal escapes, which a file name may hold."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], valid_unicode(text))
