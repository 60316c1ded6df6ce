"""A small radiometric JPEG, laid out as ExifTool's table of FLIR tags describes."""

import struct
from io import BytesIO

import numpy as np
from PIL import Image

R1, B, R2, OFFSET = 15000.0, 1400.0, 0.0125, -6000  # Planck constants like those of a real camera.


def flir_jpeg(path, celsius, orientation=1):
    """A black body at no distance, so that counts follow from Planck's law alone."""
    counts = np.rint(R1 / (R2 * np.expm1(B / (celsius + 273.15))) - OFFSET).astype("<u2")
    raw = struct.pack("<HHH26x", 2, *counts.shape[::-1]) + counts.tobytes()
    camera = bytearray(840)
    struct.pack_into("<6f4xf", camera, 32, 1, 0, 293.15, 293.15, 293.15, 1, 0.5)
    struct.pack_into("<3f", camera, 88, R1, B, 1)
    struct.pack_into("<if", camera, 776, OFFSET, R2)
    header = struct.pack(">4s16xIII32x", b"FFF\0", 100, 64, 4)
    records = struct.pack(">H10xII12x", 1, 192, len(raw)) + struct.pack(">H10xII12x", 32, 192 + len(raw), 840)
    data = b"FLIR\0\1\0\0" + header + records + bytes(64) + raw + camera
    exif, picture = Image.Exif(), BytesIO()
    exif[274], exif[272] = orientation, "E6"
    colours = np.random.default_rng(0).integers(0, 256, (60, 80, 3), np.uint8)
    Image.fromarray(colours).save(picture, "JPEG", exif=exif)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"\xff\xd8\xff\xe1" + struct.pack(">H", len(data) + 2) + data + picture.getvalue()[2:])
    return path
