"""Siemens' private CSA image header."""

import struct

from denoise_cli.formats.dicom.dataset import DataSet


def csa_numbers(data: DataSet, name: bytes) -> tuple[float, ...]:
    """A field of the CSA image header: a name in 64 bytes, five words, then items of four words and text."""
    header = data.raw("SiemensImageHeader")
    if not isinstance(header, bytes) or (position := header.find(name + b"\0")) < 0:
        return ()
    numbers = []
    try:
        (count,) = struct.unpack_from("<I", header, position + 76)
        position += 84
        for _ in range(min(count, 3)):
            (length,) = struct.unpack_from("<I", header, position + 4)
            if text := header[position + 16 : position + 16 + length].split(b"\0")[0].strip():
                numbers.append(float(text))
            position += 16 + length + -length % 4
    except (struct.error, ValueError):
        return ()
    return tuple(numbers)
