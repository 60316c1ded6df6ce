"""A frame's b-value and gradient direction, from the standard attributes or those of its vendor."""

import math

import numpy as np

from denoise_cli.formats.axes import Gradient
from denoise_cli.formats.dicom.dataset import DataSet
from denoise_cli.formats.dicom.frames import Frames
from denoise_cli.formats.dicom.siemens import csa_numbers
from denoise_cli.formats.geometry import cross, vector
from denoise_cli.formats.metadata.b_matrix import principal_direction, symmetric_matrix

_GE_OFFSET = 10**9  # Some GE software adds this to the b-value.
# GE gives the lower shells of a scan as the highest b-value with a vector shorter than this.
_GE_SHORTENED = 0.97
_GE_B_STEP = 5  # dcm2niix rounds the b-values of those shells to this, in s/mm².
_GE_TENSOR = 16  # The kind of a series that follows a table of directions, and of its weighted images.
_GE_UNWEIGHTED = 14  # The kind of the b = 0 images that open such a series.


def gradient(frames: Frames, frame: int = 0) -> Gradient | None:
    data, group = frames.data, frames.group("MRDiffusionSequence", frame)
    b_values = (
        data.numbers("UIHBValue")
        or group.numbers("DiffusionBValue")
        or csa_numbers(data, b"B_value")
        or data.numbers("SiemensBValue")
        or data.numbers("PhilipsBValue")
        or tuple(value % _GE_OFFSET for value in data.numbers("GEBValue"))
    )
    stated = (
        _uih_direction(data)
        or group.item("DiffusionGradientDirectionSequence").numbers("DiffusionGradientOrientation")
        or group.numbers("DiffusionGradientOrientation")
        or csa_numbers(data, b"DiffusionGradientDirection")
        or data.numbers("SiemensGradient")
        or _components(data, "PhilipsGradient", "RL", "AP", "FH")
    )
    direction = stated or _matrix_direction(group.item("DiffusionBMatrixSequence"))
    if not b_values and not direction:
        return None
    b_value = b_values[0] if b_values else 0.0
    if b_value and not any(direction) and (logical := _components(data, "GEGradient", *"XYZ")):
        direction = _ge_direction(data, logical)
        return Gradient(_ge_b_value(data, b_value, logical), vector(direction) if any(direction) else None)
    is_zero = len(direction) == 3 and not any(direction)
    is_philips = data.text("Manufacturer").upper().startswith("PHILIPS")
    if group.text("DiffusionDirectionality") == "ISOTROPIC" or (is_philips and is_zero):
        return Gradient(b_value, is_trace=round(b_value) > 0)
    if len(direction) != 3 or is_zero:
        return Gradient(b_value)
    return Gradient(b_value, vector(direction), from_matrix=not stated)


def _components(data: DataSet, prefix: str, *names: str) -> tuple[float, ...]:
    values = tuple(value for name in names for value in data.numbers(prefix + name)[:1])
    return values if len(values) == len(names) else ()


def _matrix_direction(matrix: DataSet) -> tuple[float, ...]:
    """From the b-matrix (PS3.3 C.8.13.5.9)."""
    entries = _components(matrix, "DiffusionBValue", "XX", "XY", "XZ", "YY", "YZ", "ZZ")
    return principal_direction(symmetric_matrix(entries)) if entries else ()


def _uih_direction(data: DataSet) -> tuple[float, ...]:
    """United Imaging's vector is along the rows, the columns and the normal, as dcm2niix reads it."""
    along_axes, cosines = data.numbers("UIHGradient"), data.numbers("ImageOrientationPatient")
    if len(along_axes) != 3 or len(cosines) != 6:
        return ()
    across, down = vector(cosines), vector(cosines[3:])
    return tuple(np.dot(along_axes, [across, down, cross(across, down)]).tolist())


def _ge_b_value(data: DataSet, highest: float, logical: tuple[float, ...]) -> float:
    """GE scales the vector and not the b-value. Outside a tensor scan, a zero vector marks a trace image."""
    length = math.hypot(*logical)
    if length >= _GE_SHORTENED:
        return highest
    if length:
        return _GE_B_STEP * max(math.floor(highest * length**2 / _GE_B_STEP + 0.5), 1)
    is_tensor = (
        data.number("GEDirectionCount") != 0
        and data.number("GESeriesDiffusionKind", 0) in (0, _GE_TENSOR)
        and data.number("GEImageDiffusionKind", 0) in (0, _GE_TENSOR, _GE_UNWEIGHTED)
    )
    return 0.0 if is_tensor else highest


def _ge_direction(data: DataSet, logical: tuple[float, ...]) -> tuple[float, ...]:
    """GE's vector is along the frequency, phase and slice axes. The signs follow dcm2niix.

    They are established only for a patient who lies head first and supine, with phase along the columns.
    """
    cosines = data.numbers("ImageOrientationPatient")
    usual = data.text("PatientPosition") == "HFS" and data.text("InPlanePhaseEncodingDirection") == "COL"
    if len(cosines) != 6 or not usual:
        return ()
    across, down = vector(cosines), vector(cosines[3:])
    normal = cross(across, down)
    signs = (-1, 1, 1) if np.argmax(np.abs(normal)) == 1 else (-1, -1, 1)  # Coronal, or not.
    return tuple(np.dot(np.multiply(logical, signs), [across, down, normal]).tolist())
