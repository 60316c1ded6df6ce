"""The OME-XML in an OME-TIFF's description. It is edited as text, so that the rest stays as it was."""

import re
import uuid
from contextlib import suppress
from html import escape, unescape
from typing import Any
from xml.etree import ElementTree

import numpy as np

_PREFIX = r"(?:\w+:)?"
_ROOT = re.compile(rf"<{_PREFIX}OME\b[^>]*>")
_PIXELS = re.compile(rf"<{_PREFIX}Pixels\s[^>]*>")
_TIFF_DATA = re.compile(rf"<({_PREFIX})TiffData\b[^>]*?(?:/>|>.*?</\1TiffData>)", re.DOTALL)
_FILE = re.compile(rf"(<{_PREFIX}UUID\b[^>]*(?<!/)>)([^<]*)")
_BINARY_ONLY = re.compile(rf"<{_PREFIX}BinaryOnly\s[^>]*>")


def is_ome(description: str) -> bool:
    return _ROOT.search(description) is not None


def pixels_attributes(xml: str) -> dict[str, Any]:
    """Those of the first image."""
    with suppress(ElementTree.ParseError):
        if (pixels := ElementTree.fromstring(xml).find(".//{*}Pixels")) is not None:
            return pixels.attrib
    return {}


def retyped(xml: str, dtype: np.dtype[Any]) -> str:
    name = {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name)
    bits = str(8 * dtype.itemsize)
    return _PIXELS.sub(lambda tag: _with(_with(tag[0], "Type", name), "SignificantBits", bits), xml)


def in_order(xml: str, planes: int) -> str:
    """For a file whose pages are now all the planes of its one image, in their Dimension Order."""
    if not (first := _TIFF_DATA.search(xml)):
        return xml
    whole = f'<{first[1]}TiffData IFD="0" PlaneCount="{planes}"/>'
    return xml[: first.start()] + whole + _TIFF_DATA.sub("", xml[first.end() :])


def is_part_of_set(xml: str, name: str) -> bool:
    """Whether it refers to other files than itself, which is called `name`."""
    return bool(_BINARY_ONLY.search(xml) or {file[0] for file in _FILE.finditer(xml)} - _own(xml, name))


def for_output(xml: str, source: str, output: str, salt: str) -> str | None:
    """With the output's name, and a new UUID for each file, which follows from its old one and `salt`.

    None if the other files that it needs will not be beside the output under the names that it has for them.
    """

    def renewed(old: str) -> str:
        return uuid.uuid5(uuid.NAMESPACE_URL, f"{old.strip()} {salt}").urn

    def with_new_uuid(tag: re.Match[str]) -> str:
        return _with(tag[0], "UUID", renewed(_value(tag[0], "UUID")))

    def reference(file: re.Match[str]) -> str:
        return (_with(file[1], "FileName", output) if file[0] in own else file[1]) + renewed(file[2])

    own, elsewhere = _own(xml, source), _BINARY_ONLY.search(xml)
    if elsewhere and not _value(elsewhere[0], "MetadataFile").lower().endswith((".tif", ".tiff")):
        return None
    if output != source and is_part_of_set(xml, source):
        return None
    return _BINARY_ONLY.sub(with_new_uuid, _ROOT.sub(with_new_uuid, _FILE.sub(reference, xml), 1))


def _own(xml: str, name: str) -> set[str]:
    """The references to the file itself: by its UUID, else by its name, or the only one there is."""
    root, files = _ROOT.search(xml), {file[0]: file for file in _FILE.finditer(xml)}
    if root and (own := _value(root[0], "UUID")):
        return {text for text, file in files.items() if file[2].strip() == own}
    return {text for text, file in files.items() if len(files) == 1 or _value(file[1], "FileName") == name}


def _attribute(name: str) -> re.Pattern[str]:
    return re.compile(rf"""(\s{name}\s*=\s*)(["'])(.*?)\2""", re.DOTALL)


def _value(tag: str, name: str) -> str:
    found = _attribute(name).search(tag)
    return unescape(found[3]) if found else ""


def _with(tag: str, name: str, value: str) -> str:
    """The tag with an attribute changed, if it has that one."""
    text = escape(value).encode("ascii", "xmlcharrefreplace").decode()
    return _attribute(name).sub(lambda found: f'{found[1]}"{text}"', tag)
