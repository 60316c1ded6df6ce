"""Turn a source's header into that of a derived image: new UIDs, and a record of where it came from."""

import hashlib
from collections.abc import Callable

from denoise_cli.formats.dicom.elements import DataSet
from denoise_cli.formats.dicom.file import File
from denoise_cli.formats.dicom.reading import series_identity
from denoise_cli.formats.provenance import Provenance

_STORAGE = "1.2.840.10008.5.1.4.1.1."
_CLASS_BY_MODALITY = {"CT": _STORAGE + "2", "MR": _STORAGE + "4", "US": _STORAGE + "6.1"}
_SECONDARY_CAPTURE = _STORAGE + "7"
# Added to the source's series number, so that the new series sorts after those of the scanner.
_DENOISED_OFFSET, _RESIDUAL_OFFSET = 1000, 2000
_LONG_STRING, _SHORT_TEXT = 64, 1024
_GROUPS = ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence")
_FRAME_TYPES = (
    "CTImageFrameTypeSequence",
    "MRImageFrameTypeSequence",
    "PETFrameTypeSequence",
    "ParametricMapFrameTypeSequence",
    "XRay3DFrameTypeSequence",
    "FramePixelDataPropertiesSequence",
    "USImageDescriptionSequence",
)
# Where the source's own UID is missing or repeated, these still tell one image of a series from another.
_INSTANCE = ("SOPInstanceUID", "InstanceNumber", "ImagePositionPatient", "AcquisitionTime", "EchoNumbers")
_PIXEL_MEANING = ("Rows", "Columns", "RescaleSlope", "RescaleIntercept")


def derive(data: DataSet, source: File, provenance: Provenance, pixels: bytes, residual: bool) -> None:
    """Edit `data`, a shallow copy of the source's data set."""
    original = source.data
    label = "residual" if residual else "noise added" if provenance.command == "add-noise" else "denoised"
    series = _uid(series_identity(original), provenance.description, label)
    known = (original.text(keyword) for keyword in (*_INSTANCE, *_PIXEL_MEANING))
    data.set("SOPInstanceUID", _uid(series, *known, hashlib.sha256(pixels).hexdigest()))
    data.set("SeriesInstanceUID", series)
    sop_class = source.sop_class or _CLASS_BY_MODALITY.get(data.text("Modality"), _SECONDARY_CAPTURE)
    data.set("SOPClassUID", sop_class)
    if not data.text("StudyInstanceUID"):
        study = [data.text(keyword) for keyword in ("PatientID", "PatientName", "StudyDate", "StudyID")]
        data.set("StudyInstanceUID", _uid("study", *(study if any(study) else [series_identity(original)])))
    for keyword in ("ConcatenationUID", "SOPInstanceUIDOfConcatenationSource"):
        if data.text(keyword):
            data.set(keyword, _uid(series, data.text(keyword)))

    number = int(data.number("SeriesNumber", 0)) + (_RESIDUAL_OFFSET if residual else _DENOISED_OFFSET)
    data.set("SeriesNumber", number % 2**31)
    data.set("SeriesDescription", _appended(data, "SeriesDescription", f"{label} {provenance.command}"))
    description = provenance.description + (" residual" if residual else "")
    earlier = data.text("DerivationDescription")
    history = f"{description}; after: {earlier}"
    # The stamp comes first, and earlier steps follow if they fit whole.
    description = history if earlier and len(history) <= _SHORT_TEXT else description
    data.set("DerivationDescription", description.encode("latin-1", "replace")[:_SHORT_TEXT])
    _mark_derived(data, "ImageType")
    for sequence in _FRAME_TYPES:
        edit_groups(data, sequence, lambda item: _mark_derived(item, "FrameType"))
    _refer_to_source(data, original, sop_class, provenance.stamp)


def edit_groups(data: DataSet, sequence: str, edit: Callable[[DataSet], None]) -> None:
    """Edit a copy of one functional group's item, shared or in each frame, wherever there is one."""
    for container in _GROUPS:
        if container not in data:
            continue
        groups = [group.copy() for group in data.items(container)]
        for group in groups:
            if sequence in group:
                item = group.item(sequence).copy()
                edit(item)
                group.set(sequence, [item])
        data.set(container, groups)


def _uid(*parts: str) -> str:
    """A UID from a name-based UUID (PS3.5 B.2), version 8 as RFC 9562 has it for SHA-256."""
    bits = int.from_bytes(hashlib.sha256("\n".join(parts).encode()).digest()[:16])
    return f"2.25.{bits & ~(0xF << 76 | 0x3 << 62) | 0x8 << 76 | 0x2 << 62}"


def _mark_derived(data: DataSet, keyword: str) -> None:
    data.set(keyword, "\\".join(["DERIVED", *(data.texts(keyword)[1:] or ["SECONDARY"])]))


def _appended(data: DataSet, keyword: str, suffix: str) -> str:
    """Add to a text, shortening it if need be, but never inside a character or an escape sequence."""
    text, room = data.text(keyword), _LONG_STRING - len(suffix) - 1
    if len(text) > room:
        character_set = data.text("SpecificCharacterSet")
        text = text[:room]
        codec = {"ISO_IR 192": "utf-8", "GB18030": "gb18030", "GBK": "gbk"}.get(character_set)
        if codec:
            text = text.encode("latin-1").decode(codec, "ignore").encode(codec).decode("latin-1")
        text = text.partition("\x1b")[0]
    return f"{text} {suffix}".strip()


def _refer_to_source(data: DataSet, original: DataSet, sop_class: str, stamp: str) -> None:
    if not (instance := original.text("SOPInstanceUID")):
        data.remove("SourceImageSequence")
        return

    def code(value: str, meaning: str) -> list[DataSet]:
        return [data.new_item(CodeValue=value, CodingSchemeDesignator="DCM", CodeMeaning=meaning)]

    image = {"ReferencedSOPClassUID": sop_class, "ReferencedSOPInstanceUID": instance}
    purpose = code("121322", "Source image for image processing operation")
    sources = [data.new_item(**image, PurposeOfReferenceCodeSequence=purpose)]
    data.set("SourceImageSequence", sources)
    if not any(container in data for container in _GROUPS):
        return
    # An enhanced image gives its source in a functional group, and says where that source is filed.
    derivation = data.new_item(
        DerivationDescription=stamp,
        DerivationCodeSequence=code("113087", "Smoothing"),
        SourceImageSequence=sources,
    )
    shared, each = _GROUPS
    if each in data:
        frames = [group.copy() for group in data.items(each)]
        for group in frames:
            group.remove("DerivationImageSequence")
        data.set(each, frames)
    group = data.item(shared).copy()
    group.set("DerivationImageSequence", [derivation])
    data.set(shared, [group])
    if series := original.text("SeriesInstanceUID"):
        filed = data.new_item(SeriesInstanceUID=series, ReferencedSOPSequence=[data.new_item(**image)])
        study = data.new_item(
            StudyInstanceUID=data.text("StudyInstanceUID"), ReferencedSeriesSequence=[filed]
        )
        data.set("SourceImageEvidenceSequence", [study])
        if "ReferencedSeriesSequence" in data or data.text("Modality") not in ("CT", "MR", "PT"):
            listed = data.new_item(
                SeriesInstanceUID=series, ReferencedInstanceSequence=[data.new_item(**image)]
            )
            data.set("ReferencedSeriesSequence", [*data.items("ReferencedSeriesSequence"), listed])
