"""What an image's values measure, as far as its DICOM attributes, its JSON sidecar or its BIDS name say."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from denoise_cli.engine.catalog import COMPLEX, MAGNITUDE, OTHER_QUANTITY, PHASE
from denoise_cli.formats.metadata.json_sidecar import read_fields
from denoise_cli.formats.registry import split_suffix

# Terms of Image Type, Frame Type and Complex Image Component (PS3.3 C.8.3.1, C.8.13.3) and of the vendors.
# Dixon's IN_PHASE and OUT_OF_PHASE are magnitudes.
_PHASE_TERMS = re.compile(r"P|PHASE|PHASE[ _](MAP|SUBTRACT)|VELOCITY[ _]MAP")
_OTHER_TERMS = re.compile(
    r"R|I|REAL|IMAGINARY|UNI|.*[ _]MAP|(T[12]|R[12]|B[01]|FIELD).*MAP|.*_FRACTION"
    r"|.*SUBTRACT(ION)?|SUB|DIVISION"
    r"|E?ADC|EXP|FA|MTR|DIFFUSION_(ANISO|ATTNTD)|R?CB[FV]|MTT|TTP|NEI|ASL|PERFUSION_ASL|QUANTITY|RHO|SCM|TCS"
    r"|TEMPERATURE|VELOCITY|R_COEFFICIENT|STD_DEVIATION|T_TEST|Z_SCORE"
)
_MAGNITUDE_TERMS = re.compile(r"M|MAGNITUDE")

# BIDS's entity and suffixes, and the endings that dcm2niix and FSL's dtifit give.
_PHASE_NAMES = re.compile(r".*_part-phase(_.*)?|.*_(phase[12]?|phasediff|ph)")
_OTHER_NAMES = re.compile(
    r".*_part-(real|imag)(_.*)?|.*_(real|imaginary|UNIT1|UNI|[A-Za-z0-9]+map|MTsat|T1rho|(exp)?ADC|FA|MD|cb[fv]"
    r"|pet|u?CT|ct|2PE|CONF|FLUO|MPE|NLO|SPIM|OCT|XPCT)"
)
_MR_NAMES = re.compile(
    r".*_part-(mag|phase|real|imag)(_.*)?|.*_(magnitude[12]?|T1w|T2w|T2starw|PDw|FLAIR|dwi|bold|sbref)"
)
_MODALITIES = {"MR": "MR", "MRI": "MR", "CT": "CT", "PT": "PT", "PET": "PT", "NM": "NM"}
_PHASE_UNITS = ("rad",)


def of_image_type(terms: Iterable[str]) -> str | None:
    """For MR. A map may be marked as a magnitude too, so that term counts last."""
    upper = [term.strip().upper() for term in terms]
    ranked = ((PHASE, _PHASE_TERMS), (OTHER_QUANTITY, _OTHER_TERMS), (MAGNITUDE, _MAGNITUDE_TERMS))
    return next((quantity for quantity, known in ranked if any(map(known.fullmatch, upper))), None)


def of_name_and_sidecar(
    path: Path, sidecars: Sequence[Path], *, is_complex: bool = False
) -> tuple[str | None, str | None]:
    """The modality and the quantity, for the formats of volumes, whose headers do not say."""
    stem = split_suffix(path.name)[0] or path.name
    fields = next((read_fields(sidecar) for sidecar in sidecars if sidecar.suffix.lower() == ".json"), {})
    modality: str | None = _MODALITIES.get(str(fields.get("Modality")).upper())
    if is_complex:
        return modality if fields.get("Modality") else "MR", COMPLEX
    if not fields.get("Modality"):
        if "TracerName" in fields or stem.endswith("_pet"):
            modality = "PT"
        elif _MR_NAMES.fullmatch(stem) or any(sidecar.suffix.lower() == ".bval" for sidecar in sidecars):
            modality = "MR"
    return modality, _quantity(stem, fields, modality)


def _quantity(stem: str, fields: Mapping[str, Any], modality: str | None) -> str | None:
    terms = fields.get("ImageType")
    terms = terms if isinstance(terms, list) else str(terms).split("\\")
    stated = of_image_type(map(str, (*terms, fields.get("ComplexImageComponent"))))
    if fields.get("Modality") and modality != "MR":
        return OTHER_QUANTITY
    if stated == PHASE or fields.get("Units") in _PHASE_UNITS or _PHASE_NAMES.fullmatch(stem):
        return PHASE
    if _OTHER_NAMES.fullmatch(stem) or "TracerName" in fields:
        return OTHER_QUANTITY
    return stated or (MAGNITUDE if modality == "MR" else None)


def common(quantities: Iterable[str | None]) -> str | None:
    """That of images which are denoised together."""
    distinct = set(quantities)
    if len(distinct) == 1:
        return distinct.pop()
    return None if distinct <= {MAGNITUDE, None} else OTHER_QUANTITY
