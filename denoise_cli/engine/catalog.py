"""What each method is called and which options it takes. Light enough for `--help`: no NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

T = TypeVar("T")
Value = str | int | float | bool | None
# What varies along an axis. "stack" is for images whose relation is unknown, such as a plain TIFF's pages.
Role = Literal["space", "time", "diffusion", "echo", "channel", "stack"]
PLANE: tuple[Role, ...] = ("space", "space")
VOLUME: tuple[Role, ...] = (*PLANE, "space")

PRESETS = ("paper", "standard", "best")
SERIES_METHOD = "mp-pca"
FEWEST_VOLUMES = 5  # From this many, it does better than nlm3d on real diffusion and functional series.
WITNESSES = 5  # So many planes, spread over a series, decide what it shares. An odd number, for a majority.

# In mm. Slices further apart share little of their fine detail, and have little noise.
LONGEST_SLICE_STEP = 4.0
SLICE_BY_SLICE = "denoised slice by slice"
FRAME_BY_FRAME = "denoised frame by frame"
# Frames on each side, by preset. Two more gain 0.03 dB on filmed scenes, and 0.2 dB on a still one.
NEIGHBOURS = {"paper": 0, "standard": 5, "best": 7}
_PATTERN_RUNS = 4  # A sensor's fixed pattern is learned from so many runs of consecutive frames,
_PATTERN_RUN = 12  # each of this length.

# What a file may say of its values. The last is neither an MR magnitude or phase, nor Hounsfield units.
MAGNITUDE, PHASE, OTHER_QUANTITY = "magnitude", "phase", "other"
COMPLEX = "complex"  # Two channels, real and imaginary; or one of them, once the phase has been taken off.


@dataclass(frozen=True)
class Parameter:
    """One method's own option. A default of None leaves the choice to the method."""

    name: str
    kind: type
    default: Value
    help: str
    choices: tuple[Value, ...] = ()
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True)
class Method:
    name: str
    summary: str
    citation: str
    dimensions: int
    noises: tuple[str, ...]
    parameters: tuple[Parameter, ...]
    notice: str = ""  # What a user must know before running it. The help shows it.

    @property
    def identifier(self) -> str:
        """The name of its public function."""
        return self.name.replace("-", "_")


def are_close(step: float) -> bool:
    """Whether slices this many mm apart share their anatomy. Scanners round positions to 0.01 mm."""
    return step <= LONGEST_SLICE_STEP + 0.01


_TRANSFORM = Parameter(
    "transform",
    str,
    "builtin",
    "Which DT-CWT runs: ours, or the dtcwt library (the [dtcwt] extra).",
    choices=("builtin", "dtcwt"),
)
_ACROSS_SLICES = Parameter(
    "across_slices",
    bool,
    True,
    f"Use the adjacent slices of a series or volume, up to {LONGEST_SLICE_STEP:g} mm away "
    "(not in the paper preset).",
)
_ACROSS_FRAMES = Parameter(
    "across_frames",
    bool,
    True,
    "Use the frames before and after, along a time axis (not in the paper preset).",
)
ACROSS = _ACROSS_SLICES, _ACROSS_FRAMES  # `auto` takes these too.


def _levels(default: int) -> Parameter:
    return Parameter("levels", int, default, "Wavelet levels; more reach coarser noise.", bounds=(1, 10))


_CT_MIXTURE = Method(
    "ct-mixture",
    "Denoise CT slices with a Laplace mixture prior on complex wavelets.",
    "H. Rabbani and M. Vafadoost, MMSE estimation for improving abdominal CT images, based on a bivariate "
    "Laplace mixture in the complex wavelet domain (in Persian)",
    dimensions=2,
    noises=("auto", "white", "correlated", "poisson"),
    parameters=(
        Parameter(
            "variant",
            str,
            "bivariate",
            "Whether a coefficient is judged together with its parent.",
            choices=("bivariate", "univariate"),
        ),
        _ACROSS_SLICES,
        _ACROSS_FRAMES,
        _levels(4),
        _TRANSFORM,
    ),
)

_LAPLACE_MAP = Method(
    "laplace-map",
    "Denoise any grey or colour image by locally adaptive complex wavelet shrinkage.",
    "M. Chen and P. Yang, Image denoising in the dual-tree complex wavelet domain based on a Laplace model "
    "(in Chinese), 2012, doi:10.3969/j.issn.1673-1549.2012.03.014",
    dimensions=2,
    noises=("auto", "white", "correlated", "poisson", "speckle"),
    parameters=(
        Parameter(
            "neighbourhood",
            int,
            7,
            "Width of the window that measures local signal; wider is smoother.",
            choices=(3, 5, 7, 9, 11),
        ),
        _ACROSS_SLICES,
        _ACROSS_FRAMES,
        _levels(5),
        _TRANSFORM,
    ),
)

_IR_HYBRID = Method(
    "ir-hybrid",
    "Denoise thermal frames with a hybrid median, wavelets and a Wiener filter.",
    "A. Mahmoudi, A. Chaman-Motlagh, A. Naseri and M. Nasiri, Denoising infrared images with the wavelet "
    "transform and spatial filters (in Persian)",
    dimensions=2,
    noises=("auto", "white", "correlated"),
    parameters=(
        Parameter(
            "wavelet",
            str,
            None,
            "The wavelet stage's transform (haar for the paper preset, else dtcwt).",
            choices=("haar", "dtcwt"),
        ),
        Parameter("median_size", int, 3, "Width of the hybrid median's window.", choices=(3, 5)),
        Parameter("repair", bool, True, "Replace dead and hot pixels (not in the paper preset)."),
        Parameter(
            "destripe",
            bool,
            True,
            "Remove column and row offsets, and a moving scene's fixed pattern (not in the paper preset).",
        ),
        _ACROSS_SLICES,
        _ACROSS_FRAMES,
        _TRANSFORM,
    ),
)

_NLM3D = Method(
    "nlm3d",
    "Denoise MR and PET volumes with 3-D non-local means, guided by a DCT prefilter.",
    "A. Nobovati and S. J. Rastegar Fatemi, A rotation-invariant non-local means filter based on a Gaussian "
    "kernel and sparsity (in Persian), NCTAE 2016; after PRI-NLM3D of Manjon et al., 2012",
    dimensions=3,
    noises=("auto", "rician", "white", "correlated", "poisson"),
    parameters=(
        Parameter(
            "variant",
            str,
            "pri-nlm",
            "Both stages, the DCT filter alone, or non-local means alone.",
            choices=("pri-nlm", "odct", "ri-nlm"),
        ),
        Parameter("search_radius", int, 5, "How far non-local means looks, in voxels.", bounds=(1, 15)),
        _ACROSS_FRAMES,
    ),
)

_MP_PCA = Method(
    SERIES_METHOD,
    "Denoise a diffusion, functional, multi-echo or dynamic series across its volumes.",
    "J. Veraart et al., Denoising of diffusion MRI using random matrix theory, NeuroImage 142, 2016; "
    "L. Cordero-Grande et al., NeuroImage 200, 2019",
    dimensions=4,
    noises=("auto", "rician", "white", "correlated"),
    parameters=(
        Parameter(
            "patch_size", int, None, "Side of a patch, in voxels (fitted to the series).", bounds=(3, 15)
        ),
    ),
    notice="Estimating noise from the Marchenko-Pastur law is the subject of US patent 10,698,065, and its "
    "commercial use may need a licence. This is not legal advice.",
)

_PIXON_DIFFUSION = Method(
    "pixon-diffusion",
    "Remove ultrasound or radar speckle by diffusion on a graph of like regions.",
    "E. Nadernejad and S. Sharifzadeh, Speckle reduction with diffusion equations and the pixon image "
    "(in Persian)",
    dimensions=2,
    noises=("auto", "speckle", "log-speckle"),
    parameters=(
        Parameter("looks", float, None, "Looks averaged into the speckle (measured).", bounds=(0.1, 1e4)),
        Parameter(
            "conductance",
            str,
            "rational",
            "How flow falls across an edge; exponential keeps edges harder.",
            choices=("rational", "exponential"),
        ),
        Parameter("steps", int, None, "Diffusion steps on the graph; more are smoother.", bounds=(0, 1000)),
        _ACROSS_SLICES,
        _ACROSS_FRAMES,
    ),
)

METHODS = {
    method.name: method
    for method in (_CT_MIXTURE, _LAPLACE_MAP, _IR_HYBRID, _NLM3D, _MP_PCA, _PIXON_DIFFUSION)
}


_BY_MODALITY = {
    "CT": "ct-mixture",
    "MR": "nlm3d",
    "PT": "nlm3d",
    "US": "pixon-diffusion",
    "IVUS": "pixon-diffusion",
    "TG": "ir-hybrid",
}


@dataclass(frozen=True)
class Choice:
    method: str
    reason: str
    is_guess: bool = False  # Too weak a sign of a thermal sensor to take out stripes and bad pixels on.


def by_modality(modality: str | None) -> Choice | None:
    """The method that `auto` takes on the header's word alone."""
    return Choice(_BY_MODALITY[modality], f"the modality is {modality}") if modality in _BY_MODALITY else None


def spread_over(items: Sequence[T], count: int = WITNESSES) -> list[T]:
    """Some items at even steps, the middle one first, so that it decides a tie."""
    places = {(2 * step + 1) * len(items) // (2 * count) for step in range(count if items else 0)}
    return [items[at] for at in sorted(places, key=lambda at: (abs(at - len(items) // 2), at))]


def around(at: int, count: int, reach: int) -> range:
    """The places that are denoised with this one, itself included. Near an end, the other side gives more."""
    start = max(min(at - reach, count - 2 * reach - 1), 0)
    return range(start, min(start + 2 * reach + 1, count))


def pattern_runs(count: int) -> list[range]:
    """The frames of a sequence from which its sensor's pattern is learned."""
    if count <= _PATTERN_RUNS * _PATTERN_RUN:
        return [range(count)]
    starts = (run * (count - _PATTERN_RUN) // (_PATTERN_RUNS - 1) for run in range(_PATTERN_RUNS))
    return [range(start, start + _PATTERN_RUN) for start in starts]
