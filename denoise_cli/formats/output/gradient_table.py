"""The `.bval` and `.bvec` files of a diffusion series, in FSL's convention, which BIDS follows."""

from collections.abc import Iterable

import numpy as np

from denoise_cli.formats.scan import Header

_UNWEIGHTED = 50  # In s/mm². Up to this, DIPY and dcm2niix take a volume without a direction for b = 0.


def gradient_files(header: Header) -> dict[str, bytes]:
    """The content of each, by suffix. There is no `.bvec` if the header gives no direction."""
    gradients, place = header.gradients, header.geometry
    if len(set(gradients)) < 2 or not any(gradient.b_value for gradient in gradients):
        return {}
    files = {".bval": _line(gradient.b_value for gradient in gradients)}
    directions = np.array([(each.b_value and each.direction) or (0, 0, 0) for each in gradients], float)
    if place and directions.any():
        # Components are along the voxel axes, with x reversed if those are right-handed.
        axes = np.array([place.along_x, place.along_y, np.cross(place.along_x, place.along_y)])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        axes[0 if axes[2] @ place.along_z > 0 else 2] *= -1
        lengths = np.linalg.norm(directions, axis=1)
        files[".bvec"] = b"".join(map(_line, axes @ directions.T / np.where(lengths, lengths, 1)))
    return files


def gradient_notes(header: Header) -> list[str]:
    """What the table of a converted image lacks, or cannot vouch for."""
    gradients, files = header.gradients, gradient_files(header)
    if not files:
        has_own = any(sidecar.suffix.lower() == ".bval" for sidecar in header.sidecars)
        lost = "diffusion" in header.axes and not has_own
        return ["the header's diffusion weighting is not understood, so there is no .bval or .bvec"] * lost
    if ".bvec" not in files:
        return ["the header gives no gradient directions that are understood, so there is no .bvec"]
    notes = []
    numbered = enumerate(gradients, 1)
    if lacking := [str(at) for at, each in numbered if each.b_value > _UNWEIGHTED and not each.direction]:
        which = f"volume {lacking[0]} has" if len(lacking) == 1 else f"volumes {', '.join(lacking)} have"
        notes.append(
            f"{which} a b-value but no direction, as an isotropic (trace) image has, and must not be fitted"
        )
    if any(each.from_matrix for each in gradients):
        notes.append("the directions in the .bvec come from b-matrices, so their signs are arbitrary")
    return notes


def _line(values: Iterable[float]) -> bytes:
    return " ".join(f"{round(value, 6) + 0:g}" for value in values).encode() + b"\n"  # Adding 0 clears -0.
