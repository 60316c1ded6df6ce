"""The tags, VRs and UIDs that are needed for an uncompressed file.

pydicom has them all, but importing it takes ten times as long as denoising a slice. So it is imported only
for compressed pixels, colour and rarer attributes. The tests compare everything here with it.
"""

from pathlib import Path

# Transfer syntaxes and SOP classes (PS3.6 annex A).
IMPLICIT = "1.2.840.10008.1.2"
EXPLICIT = "1.2.840.10008.1.2.1"
DEFLATED = "1.2.840.10008.1.2.1.99"
DIRECTORY = "1.2.840.10008.1.3.10"
CT_IMAGE = "1.2.840.10008.5.1.4.1.1.2"
MR_IMAGE = "1.2.840.10008.5.1.4.1.1.4"
SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
GREY_BYTE_CAPTURE = "1.2.840.10008.5.1.4.1.1.7.2"
PARAMETRIC_MAP = "1.2.840.10008.5.1.4.1.1.30"
ENHANCED_PET = "1.2.840.10008.5.1.4.1.1.130"

# The VRs whose explicit length has 16 bits, and those whose length has 32 (PS3.5 7.1.2).
SHORT_FORM = frozenset("AE AS AT CS DA DS DT FD FL IS LO LT PN SH SL SS ST TM UI UL US".split())  # noqa: SIM905
LONG_FORM = frozenset("OB OD OF OL OV OW SQ SV UC UN UR UT UV".split())  # noqa: SIM905

# PS3.5 7.5.
ITEM = 0xFFFE_E000
ITEM_END = 0xFFFE_E00D
SEQUENCE_END = 0xFFFE_E0DD

_LISTED = [
    line.split() for line in Path(__file__).with_name("attributes.txt").read_text("ascii").splitlines()[1:]
]
_VRS = {keyword: vr for _, vr, keyword in _LISTED}


class _Tags(dict[str, int]):
    def __missing__(self, keyword: str) -> int:
        from pydicom.datadict import keyword_dict

        return self.setdefault(keyword, keyword_dict[keyword])


TAGS = _Tags({keyword: int(tag, 16) for tag, _, keyword in _LISTED})


def standard_vr(keyword: str) -> str:
    """The first, where PS3.6 allows several."""
    if keyword in _VRS:
        return _VRS[keyword]
    from pydicom.datadict import dictionary_VR

    return dictionary_VR(keyword)[:2]
