"""Keep a header valid when it gains a SOP class or becomes that of a derived image."""

from denoise_cli.formats.dicom.elements import DataSet
from denoise_cli.formats.provenance import PRODUCT

_STORAGE = "1.2.840.10008.5.1.4.1.1."
_CLASS_BY_MODALITY = {"CT": _STORAGE + "2", "MR": _STORAGE + "4"}
_SECONDARY_CAPTURE = _STORAGE + "7"
# Attributes that every image must have, though they may be empty.
_MAY_BE_EMPTY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "StudyID"),
    *("ReferringPhysicianName", "AccessionNumber", "Manufacturer", "InstanceNumber"),
)
# The commoner body parts that have no left and right (PS3.16 annex L).
_UNPAIRED = """
    ABDOMEN ABDOMENPELVIS AORTA BACK BLADDER BRAIN CEREBELLUM CERVIX CHEST CHESTABDOMEN CHESTABDPELVIS COCCYX
    COLON CSPINE CTSPINE ESOPHAGUS FACE HEAD HEADNECK HEART LIVER LSPINE LSSPINE NECK NECKCHEST PANCREAS
    PELVIS PROSTATE SKULL SPINE SSPINE THYROID TLSPINE TSPINE WHOLEBODY
"""
# Cardiac and bulk motion gating, then the MR Pulse Sequence module: conditional on an ORIGINAL image type.
_GATING = (0x1083, 0x1084, 0x9070, 0x9172, 0x9173)
_PULSE_SEQUENCE = (
    *(0x0023, 0x9005, 0x9008, 0x9011, 0x9012, 0x9014, 0x9015, 0x9017, 0x9018),
    *(0x9024, 0x9025, 0x9029, 0x9032, 0x9033, 0x9034, 0x9093, 0x9094),
)
_ACQUISITION_GROUP, _PRIVATE_GROUP = 0x0018_0000, 0x0017_0000
_ENHANCED_MR = (_STORAGE + "4.1", _STORAGE + "4.3")
_ENHANCED_OTHERS = (_STORAGE + "2.1", _STORAGE + "130")


def assign_class(data: DataSet, known: str) -> None:
    """Give a class to a data set that has none, with the attributes it then needs that may be empty."""
    placed = "ImagePositionPatient" in data and "ImageOrientationPatient" in data
    usual = _CLASS_BY_MODALITY.get(data.text("Modality") if placed else "", _SECONDARY_CAPTURE)
    data.set("SOPClassUID", known or usual)
    needed = list(_MAY_BE_EMPTY)
    if not placed:
        needed.append("PatientOrientation")
    if "ImageLaterality" not in data and data.text("BodyPartExamined") not in _UNPAIRED.split():
        needed.append("Laterality")
    for keyword in needed:
        if keyword not in data:
            data.set(keyword, "")
    if data.text("SOPClassUID") == _SECONDARY_CAPTURE and not data.text("ConversionType"):
        data.set("ConversionType", "WSD")


def set_aside_acquisition(data: DataSet) -> None:
    """Move what validators allow only in an original enhanced image into a private sequence of ours."""
    sop_class = data.text("SOPClassUID")
    if sop_class not in _ENHANCED_MR + _ENHANCED_OTHERS:
        return
    numbers = _GATING + _PULSE_SEQUENCE if sop_class in _ENHANCED_MR else _GATING
    tags = [tag for number in numbers if (tag := _ACQUISITION_GROUP | number) in data.elements]
    if not tags:
        return
    block = next(block for block in range(0x10, 0x100) if _PRIVATE_GROUP | block not in data.elements)
    moved = DataSet(data.implicit, {tag: data.elements.pop(tag) for tag in tags})
    data.elements[_PRIVATE_GROUP | block] = b"LO", PRODUCT.encode()
    data.elements[_PRIVATE_GROUP | block << 8] = b"SQ", [moved]
