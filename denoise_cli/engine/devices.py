"""The classes of imaging device, and the constants of each with the data that set them.

`noise/plane/recognition.py` tells the class, once for a whole series. The pairs of noisy and clean images
that are named here are described in `docs/benchmarks.md`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Margins:
    """How the noise that a method assumes differs from the measured noise, and what is blended back.

    sigma: multiplies the noise's deviation.
    powers: multiplies its power at each wavelet level, finest first.
    sigma_in_patches: multiplies the deviation again for the patch filter of `best`.
    guide_share: the share of the `standard` result in that of `best`.
    texture_share: by preset, the share of what was removed that is blended back amid anatomy.
    soft_optics: whether the lens blurs over several pixels, so that `best` may use larger patches.
    """

    sigma: float = 1.0
    powers: tuple[float, ...] = ()
    sigma_in_patches: float = 1.0
    guide_share: float = 0.0
    texture_share: Mapping[str, float] = field(default_factory=dict)
    soft_optics: bool = False


@dataclass(frozen=True, eq=False)
class Device:
    """`margins` are by method, since each set was fitted with one filter and holds for no other.

    schedule_sigma: if set, it replaces the `sigma_scale` of the schedule for correlated noise in `best`.
    """

    name: str
    margins: Mapping[str, Margins] = field(default_factory=dict)
    schedule_sigma: float | None = None

    def margins_for(self, method: str) -> Margins:
        return self.margins.get(method, Margins())


GENERIC = Device("generic")

# Set on the quarter-dose pairs and the water phantom. Texture too faint to detect lies in what is removed
# amid anatomy, so some of that is blended back, and the filter runs a little harder in return.
CT = Device(
    "CT",
    {
        "ct-mixture": Margins(
            sigma=1.07,
            texture_share={"standard": 0.17, "best": 0.14},
        )
    },
    schedule_sigma=0.95,
)

# Set on the DSLR pairs. A camera smooths flat areas and sharpens detail, so its noise is stronger amid
# detail than where it can be measured.
CAMERA = Device("camera", schedule_sigma=1.15)
CAMERA_POWER_AMID_DETAIL = (1.55, 1.25, 1, 1, 1)  # By wavelet level.
CAMERA_MOST_OVER_CHROMA = 2.0  # Coarse luminance noise is held to this many times the chroma's,
CAMERA_DEEPEST_CUT = 0.5  # but is never lowered to less than this share.
CAMERA_CHROMA_GROWTH = 30  # A scene's power grows by this factor with each level of the chroma.
CAMERA_OWN_ACTIVITY = 0.3  # Compression makes chroma noise patchy, so its activity counts by this exponent.

# Set on the FLIR scenes.
THERMAL = Device("thermal", {"ir-hybrid": Margins(soft_optics=True)})
THERMAL_FIXED_PATTERN = 1.5  # Short streaks may raise a subband's power by this factor over white noise.

# Set on the OCT pairs. The nulls of log-compressed speckle pass for detail, and its grain is coarser in
# tissue than in the fluid where it is measured. Patches match on the grain and keep it.
_LOG_SPECKLE = Margins(
    powers=(1.4, 2, 2.2, 2.2, 2.2),
    sigma_in_patches=1.3,
    guide_share=0.3,
)
OCT = Device("OCT", {"laplace-map": _LOG_SPECKLE})

# Set on the public B-mode scans. B_MODE is a scanner's own picture, with pixels much finer than its speckle.
ULTRASOUND = Device("ultrasound")
B_MODE = Device("B-mode", {"laplace-map": _LOG_SPECKLE})
B_MODE_MEASURED_SHARE = 0.6  # Of the cells. Speckle fills the tissue, and the flattest cells are fluid.
