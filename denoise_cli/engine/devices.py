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
    """`margins` are by method, since each set was fitted with one filter and holds for no other."""

    name: str
    margins: Mapping[str, Margins] = field(default_factory=dict)
    understated: bool = False  # Whether a better filter may rightly remove more than the measured noise.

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
)

# Set on the DSLR, JPEG and phone pairs by `python -m benchmarks fit`. Cameras and codecs smooth flat areas
# and keep detail, so the noise is stronger amid detail than where it can be measured.
COMPRESSED = Device("compressed", understated=True)
CAMERA = Device("camera", {"laplace-map": Margins(sigma=1.12, guide_share=0.3)}, understated=True)
CAMERA_MOST_OVER_CHROMA = 1.0  # The most that luminance noise can be, over the coarse noise of the chroma.
CAMERA_LEAST_CHROMA = 0.15  # The least that the chroma's finest noise can be, over the luminance's.
CAMERA_UNSMOOTHED = 0.1, 0.25  # That ratio as measured, from chroma that was smoothed to chroma that was not.
CAMERA_CHROMA_GROWTH = 30  # A scene's power grows by this factor with each level of the chroma.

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
