"""Turn a source's header into that of a derived image: new UIDs, and a record of where it came from."""

import hashlib
import re
from collections.abc import Callable

from denoise_cli.formats.dicom.dataset import DataSet
from denoise_cli.formats.dicom.dictionary import (
    CT_IMAGE,
    MR_IMAGE,
    SECONDARY_CAPTURE,
)
from denoise_cli.formats.dicom.file import File
from denoise_cli.formats.dicom.reading import series_identity
from denoise_cli.formats.errors import quiet
from denoise_cli.formats.metadata.provenance import Provenance
from denoise_cli.formats.output.target import Encoding

# Added to the source's series number, so that the new series sorts after those of the scanner.
_SERIES_OFFSETS = {"": 1000, "residual": 2000, "noise map": 3000, "rank map": 4000}
_LONG_STRING, _SHORT_TEXT = 64, 1024
_GROUPS = ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence")
FRAME_TYPES = (
    "CTImageFrameTypeSequence",
    "MRImageFrameTypeSequence",
    "PETFrameTypeSequence",
    "ParametricMapFrameTypeSequence",
    "XRay3DFrameTypeSequence",
    "FramePixelDataPropertiesSequence",
    "USImageDescriptionSequence",
)
# Where the source's own UID is missing or repeated, these still tell one image of a series from another.
_INSTANCE = (
    *("InstanceNumber", "ImagePositionPatient", "AcquisitionTime", "EchoNumbers"),
    *("Rows", "Columns", "RescaleSlope", "RescaleIntercept"),
)
_STUDY = ("PatientID", "PatientName", "StudyDate", "StudyTime", "StudyID", "AccessionNumber")
_VALID_UID = re.compile(r"[012](\.(0|[1-9]\d*))+")
_EVIDENCE_MODALITIES = ("CT", "MR", "PT", "XA", "RF")
_CLASS_BY_MODALITY = {"CT": CT_IMAGE, "MR": MR_IMAGE}
# Type 2 attributes of every image: required, but they may be empty (PS3.5 7.4.3).
_TYPE_2 = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "StudyID"),
    *("ReferringPhysicianName", "AccessionNumber", "Manufacturer", "InstanceNumber"),
)
# The commoner body parts that have no left and right (PS3.16 annex L).
_UNPAIRED = """
    ABDOMEN ABDOMENPELVIS AORTA BACK BLADDER BRAIN CEREBELLUM CERVIX CHEST CHESTABDOMEN CHESTABDPELVIS COCCYX
    COLON CSPINE CTSPINE ESOPHAGUS FACE HEAD HEADNECK HEART LIVER LSPINE LSSPINE NECK NECKCHEST PANCREAS
    PELVIS PROSTATE SKULL SPINE SSPINE THYROID TLSPINE TSPINE WHOLEBODY
"""


def derive(data: DataSet, source: File, provenance: Provenance, encoding: Encoding) -> None:
    """Edit `data`, a shallow copy of the source's. Its instance UID is a draft until `with_instance_uid`."""
    original = source.data
    extra = "noise map" if encoding.noise_map else "residual" if encoding.residual else ""
    extra = "rank map" if encoding.rank_map else extra
    label = extra or ("noise added" if provenance.command == "add-noise" else "denoised")
    series = _uid(series_identity(original), provenance.request, label)
    data.set("SOPInstanceUID", _uid(series, source.instance, *map(original.text, _INSTANCE)))
    data.set("SeriesInstanceUID", series)
    if not original.text("SOPClassUID"):
        _assign_sop_class(data, source.sop_class)
    if not data.text("StudyInstanceUID"):
        named = data.text("PatientID") or data.text("PatientName")
        # With no patient to go by, two studies of one day must still not merge.
        unnamed = "" if named else data.text("FrameOfReferenceUID") or series_identity(original)
        data.set("StudyInstanceUID", _uid("study", unnamed, *map(data.text, _STUDY)))
    for keyword in ("ConcatenationUID", "SOPInstanceUIDOfConcatenationSource"):
        if data.text(keyword):
            data.set(keyword, _uid(series, data.text(keyword)))

    number = int(data.number("SeriesNumber", 0)) + _SERIES_OFFSETS[extra]
    data.set("SeriesNumber", number % 2**31)
    data.set("SeriesDescription", _appended(data, "SeriesDescription", f"{label} {provenance.method}"))
    description = f"{provenance.description} {extra}".rstrip()
    # A reference must be a valid UID, which those of some old scanners and anonymisers are not.
    citable = len(source.instance) <= _LONG_STRING and _VALID_UID.fullmatch(source.instance)
    if source.instance and not citable:
        description += f" of image {source.instance[:_LONG_STRING]}"
    earlier = data.text("DerivationDescription")
    history = f"{description}; after: {earlier}"
    # The stamp comes first, and earlier steps follow if they fit whole.
    description = history if earlier and len(history) <= _SHORT_TEXT else description
    data.set("DerivationDescription", description.encode("latin-1", "replace")[:_SHORT_TEXT])
    _mark_derived(data, "ImageType")
    for sequence in FRAME_TYPES:
        edit_groups(data, sequence, lambda item: _mark_derived(item, "FrameType"))
    enhanced = any(container in data for container in _GROUPS)
    if "ContentQualification" in data or (enhanced and data.text("Modality") in _EVIDENCE_MODALITIES):
        data.set(
            "ContentQualification", "RESEARCH"
        )  # Not the work of approved software (PS3.3 C.8.13.2.1.1).
    data.remove("SourceImageSequence")
    if citable:
        _refer_to_source(data, source, provenance.stamp)


def with_instance_uid(head: bytes, data: DataSet, pixel_digest: str) -> bytes:
    """The encoded header, with the draft of its instance UID replaced by one that covers the pixels."""
    draft = data.text("SOPInstanceUID")
    return head.replace(draft.encode(), _uid(draft, pixel_digest).encode())


def edit_frames(data: DataSet, edit: Callable[[DataSet], None]) -> None:
    """Edit a copy of the shared functional groups, and of those of each frame."""
    for container in _GROUPS:
        if container in data:
            groups = [group.copy() for group in data.items(container)]
            for group in groups:
                edit(group)
            data.set(container, groups)


def edit_groups(data: DataSet, sequence: str, edit: Callable[[DataSet], None]) -> None:
    """Edit a copy of one functional group's item, shared or in each frame, wherever there is one."""

    def edit_item(group: DataSet) -> None:
        if sequence in group:
            item = group.item(sequence).copy()
            edit(item)
            group.set(sequence, [item])

    edit_frames(data, edit_item)


def _assign_sop_class(data: DataSet, known: str) -> None:
    """Give a SOP class to a data set that has none, and add the Type 2 attributes that it then needs."""
    placed = "ImagePositionPatient" in data and "ImageOrientationPatient" in data
    usual = _CLASS_BY_MODALITY.get(data.text("Modality") if placed else "", SECONDARY_CAPTURE)
    data.set("SOPClassUID", known or usual)
    needed = list(_TYPE_2)
    if not placed:
        needed.append("PatientOrientation")
    if "ImageLaterality" not in data and data.text("BodyPartExamined") not in _UNPAIRED.split():
        needed.append("Laterality")
    for keyword in needed:
        if keyword not in data:
            data.set(keyword, "")
    if data.text("SOPClassUID") == SECONDARY_CAPTURE and not data.text("ConversionType"):
        data.set("ConversionType", "WSD")


def _uid(*parts: str) -> str:
    """A UID from a name-based UUID (PS3.5 B.2), version 8 as RFC 9562 has it for SHA-256.

    The first bit is set, which gives all of them the same length.
    """
    bits = int.from_bytes(hashlib.sha256("\n".join(parts).encode()).digest()[:16])
    return f"2.25.{bits & ~(0xF << 76 | 0x3 << 62) | 0x8 << 76 | 0x2 << 62 | 1 << 127}"


def _mark_derived(data: DataSet, keyword: str) -> None:
    data.set(keyword, "\\".join(["DERIVED", *(data.texts(keyword)[1:] or ["SECONDARY"])]))


@quiet("pydicom")
def _appended(data: DataSet, keyword: str, suffix: str) -> str:
    """Add to a text, shortening it if need be, but never inside a character or an escape sequence."""
    text, room = data.text(keyword), _LONG_STRING - len(suffix) - 1
    if len(text) > room and (not text.isascii() or "\x1b" in text):
        from pydicom.charset import convert_encodings, decode_bytes, encode_string

        encodings = convert_encodings(data.texts("SpecificCharacterSet"))
        characters = decode_bytes(text.encode("latin-1"), encodings, set())[:room]
        while len(text) > room:
            text = encode_string(characters, encodings).decode("latin-1")
            characters = characters[:-1]
    return f"{text[:room]} {suffix}".lstrip(" ")


def _refer_to_source(data: DataSet, source: File, stamp: str) -> None:
    image = {"ReferencedSOPClassUID": data.text("SOPClassUID"), "ReferencedSOPInstanceUID": source.instance}

    def code(within: DataSet, value: str, meaning: str) -> list[DataSet]:
        return [within.new_item(CodeValue=value, CodingSchemeDesignator="DCM", CodeMeaning=meaning)]

    def sources(within: DataSet) -> list[DataSet]:
        purpose = code(within, "121322", "Source image for image processing operation")
        return [within.new_item(**image, PurposeOfReferenceCodeSequence=purpose)]

    data.set("SourceImageSequence", sources(data))
    if not any(container in data for container in _GROUPS):
        return
    # An enhanced image gives its source in a functional group, and lists it under its study and series.
    shared = _GROUPS[0]
    edit_frames(data, lambda group: group.remove("DerivationImageSequence"))
    group = data.item(shared).copy()
    derivation = group.new_item(
        DerivationDescription=stamp,
        DerivationCodeSequence=code(group, "113087", "Smoothing"),
        SourceImageSequence=sources(group),
    )
    group.set("DerivationImageSequence", [derivation])
    data.set(shared, [group])
    if not (series := source.data.text("SeriesInstanceUID")):
        return
    if data.text("Modality") in _EVIDENCE_MODALITIES:
        filed = data.new_item(SeriesInstanceUID=series, ReferencedSOPSequence=[data.new_item(**image)])
        study = data.new_item(
            StudyInstanceUID=data.text("StudyInstanceUID"), ReferencedSeriesSequence=[filed]
        )
        data.set("SourceImageEvidenceSequence", [study])
    if "ReferencedSeriesSequence" in data or data.text("Modality") not in _EVIDENCE_MODALITIES:
        like = data.item("ReferencedSeriesSequence")
        listed = like.new_item(SeriesInstanceUID=series, ReferencedInstanceSequence=[like.new_item(**image)])
        data.set("ReferencedSeriesSequence", [*data.items("ReferencedSeriesSequence"), listed])
