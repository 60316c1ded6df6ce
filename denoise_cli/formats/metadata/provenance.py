"""The record of how an output was made."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from denoise_cli.version import VERSION

PRODUCT = "denoise-cli"
_STAMP = re.compile(rf"{PRODUCT} \d[\w.+]* [a-z][a-z0-9-]*")


@dataclass(frozen=True)
class Provenance:
    """The command, and the options that affect pixels. DICOM UIDs derive from both.

    Options are written into DICOM headers, so give a mask as a digest of its content, never as a path.
    An option whose value is None is left out.

    `fallback` is the method that ran, if the command's own could not.
    """

    command: str
    options: Mapping[str, object] = field(default_factory=dict)
    fallback: str | None = None

    @property
    def method(self) -> str:
        return self.fallback or self.command

    @property
    def request(self) -> str:
        """The description as if there were no fallback, so that all volumes stay in one DICOM series."""
        return replace(self, fallback=None).description

    @property
    def stamp(self) -> str:
        return f"{PRODUCT} {VERSION} {self.method}"

    @property
    def description(self) -> str:
        settings = [f"{name}={value}" for name, value in sorted(self.options.items()) if value is not None]
        return " ".join([self.stamp, *settings])


def find_stamp(text: str | bytes | None) -> str | None:
    """The stamp in a header's text, if there is one."""
    found = _STAMP.search(text.decode("latin-1") if isinstance(text, bytes) else text or "")
    return found.group() if found else None
