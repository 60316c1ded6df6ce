"""Elements that are unusual or damaged."""

import struct
from io import BytesIO

import pytest

from denoise_cli import formats
from denoise_cli.formats.dicom.dataset import encode, read_elements

ITEM, END = b"\xfe\xff\x00\xe0", b"\xfe\xff\xdd\xe0" + bytes(4)
UNDEFINED = b"\xff" * 4


def short(group, number, vr, value):
    return struct.pack("<HH2sH", group, number, vr, len(value)) + value


def read(content):
    return read_elements(BytesIO(content), len(content), implicit=False)


def test_invalid_values_are_written_back_as_they_were():
    content = short(8, 5, b"CS", b"NO\0SUCH ") + short(0x18, 0x50, b"DS", b"1,5 ")
    data = read(content)
    assert data.number("SliceThickness") == 1.5
    assert b"".join(encode(data)) == content


def test_an_implicit_element_whose_length_looks_like_a_vr_is_read():
    data = read(struct.pack("<HHI", 0x10, 0x10, ord("B")) + b"x" * 66 + short(0x10, 0x20, b"LO", b"ID"))
    assert (data.text("PatientName"), data.text("PatientID")) == ("x" * 66, "ID")


def test_a_sequence_that_holds_no_item_is_refused():
    with pytest.raises(formats.FormatError, match="sequence is damaged"):
        read(b"\x08\0\x12\x21SQ\0\0" + UNDEFINED + short(8, 0x60, b"CS", b"MR") + END)


@pytest.mark.parametrize("ending", [END, b""])
def test_a_delimiter_inside_a_fragment_does_not_end_the_pixel_data(ending):
    start, fragments = b"\xe0\x7f\x10\0OB\0\0" + UNDEFINED, ITEM + struct.pack("<I", 10) + END + b"ab"
    assert read(start + fragments + ending).raw("PixelData") == fragments
    with pytest.raises(EOFError):
        read(start + fragments[:-1])
