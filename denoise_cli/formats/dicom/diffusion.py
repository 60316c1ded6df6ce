"""A frame's b-value and gradient direction, from the standard attributes or those of its vendor."""

import math

import numpy as np

from denoise_cli.formats.axes import Gradient
from denoise_cli.formats.dicom.dataset import DataSet
from denoise_cli.formats.dicom.frames import Frames
from denoise_cli.formats.dicom.siemens import csa_numbers
from denoise_cli.formats.geometry import cross, vector

_GE_OFFSET = 10**9  # Some GE software adds this to the b-value.
# GE gives the lower shells of a scan as the highest b-value with a vector shorter than this.
_GE_SHORTENED = 0.97


def gradient(frames: Frames, frame: int = 0) -> Gradient | None:
    data, group = frames.data, frames.group("MRDiffusionSequence", frame)
    b_values = (
        group.numbers("DiffusionBValue")
        or csa_numbers(data, b"B_value")
        or data.numbers("SiemensBValue")
        or data.numbers("PhilipsBValue")
        or tuple(value % _GE_OFFSET for value in data.numbers("GEBValue"))
    )
    direction = (
        group.item("DiffusionGradientDirectionSequence").numbers("DiffusionGradientOrientation")
        or group.numbers("DiffusionGradientOrientation")
        or csa_numbers(data, b"DiffusionGradientDirection")
        or data.numbers("SiemensGradient")
        or _components(data, "PhilipsGradient", "RL", "AP", "FH")
        or _principal_direction(group.item("DiffusionBMatrixSequence"))
    )
    if not b_values and not direction:
        return None
    b_value = b_values[0] if b_values else 0.0
    if b_value and not direction:
        logical = _components(data, "GEGradient", *"XYZ")
        direction = _ge_direction(data, logical)
        if 0 < (length := math.hypot(*logical)) < _GE_SHORTENED:
            b_value = round(b_value * length**2)
    if len(direction) != 3 or not any(direction) or group.text("DiffusionDirectionality") == "ISOTROPIC":
        return Gradient(b_value)
    return Gradient(b_value, vector(direction))


def _components(data: DataSet, prefix: str, *names: str) -> tuple[float, ...]:
    values = tuple(value for name in names for value in data.numbers(prefix + name)[:1])
    return values if len(values) == len(names) else ()


def _principal_direction(matrix: DataSet) -> tuple[float, ...]:
    """The b-matrix (PS3.3 C.8.13.5.9) gives the direction, though not its sign."""
    if not any(entries := _components(matrix, "DiffusionBValue", "XX", "XY", "XZ", "YY", "YZ", "ZZ")):
        return ()
    return tuple(np.linalg.eigh(np.take(entries, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]))[1][:, -1].tolist())


def _ge_direction(data: DataSet, logical: tuple[float, ...]) -> tuple[float, ...]:
    """GE's vector is along the frequency, phase and slice axes. The signs follow dcm2niix.

    They are established only for a patient who lies head first and supine, with phase along the columns.
    """
    cosines = data.numbers("ImageOrientationPatient")
    usual = data.text("PatientPosition") == "HFS" and data.text("InPlanePhaseEncodingDirection") == "COL"
    if not logical or len(cosines) != 6 or not usual:
        return ()
    across, down = vector(cosines), vector(cosines[3:])
    normal = cross(across, down)
    signs = (-1, 1, 1) if np.argmax(np.abs(normal)) == 1 else (-1, -1, 1)  # Coronal, or not.
    return tuple(np.dot(np.multiply(logical, signs), [across, down, normal]).tolist())
