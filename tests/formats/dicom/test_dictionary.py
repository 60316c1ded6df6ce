"""What is known of the standard without pydicom is what pydicom knows."""

from pathlib import Path

import pydicom
import pytest
from pydicom import datadict, tag, uid, valuerep

from denoise_cli.formats.dicom import dictionary
from denoise_cli.formats.dicom.file import read_header
from tests.batch.helpers import ROOT, fresh_python

EXAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"
UIDS = {
    dictionary.IMPLICIT: uid.ImplicitVRLittleEndian,
    dictionary.EXPLICIT: uid.ExplicitVRLittleEndian,
    dictionary.DEFLATED: uid.DeflatedExplicitVRLittleEndian,
    dictionary.DIRECTORY: uid.MediaStorageDirectoryStorage,
    dictionary.CT_IMAGE: uid.CTImageStorage,
    dictionary.MR_IMAGE: uid.MRImageStorage,
    dictionary.SECONDARY_CAPTURE: uid.SecondaryCaptureImageStorage,
    dictionary.GREY_BYTE_CAPTURE: uid.MultiFrameGrayscaleByteSecondaryCaptureImageStorage,
    dictionary.PARAMETRIC_MAP: uid.ParametricMapStorage,
    dictionary.ENHANCED_PET: uid.EnhancedPETImageStorage,
}


def test_tags_and_vrs_are_pydicoms():
    assert len(dictionary.TAGS) > 100
    for keyword in [*dictionary.TAGS, "WaveformData"]:  # The last is not listed.
        assert dictionary.TAGS[keyword] == datadict.keyword_dict[keyword]
        assert dictionary.standard_vr(keyword) == datadict.dictionary_VR(keyword)[:2]
    assert {vr.value for vr in valuerep.EXPLICIT_VR_LENGTH_16} == dictionary.SHORT_FORM
    assert {vr.value for vr in valuerep.EXPLICIT_VR_LENGTH_32} == dictionary.LONG_FORM
    markers = dictionary.ITEM, dictionary.ITEM_END, dictionary.SEQUENCE_END
    assert markers == (tag.ItemTag, tag.ItemDelimiterTag, tag.SequenceDelimiterTag)


def test_uids_are_pydicoms():
    assert list(UIDS) == list(UIDS.values())


@pytest.mark.parametrize("name", ["CT_small", "MR_small_implicit", "JPEG2000", "examples_overlay"])
def test_a_header_is_split_as_pydicom_splits_it(name):
    path = EXAMPLES / f"{name}.dcm"
    with path.open("rb") as stream:
        ours = read_header(stream).data.elements
    theirs = pydicom.dcmread(path, stop_before_pixels=True)
    assert list(ours) == list(theirs.keys())
    raw = [element for element in theirs.elements() if element.is_raw]
    assert len(raw) > 50
    assert [ours[element.tag][1] for element in raw] == [element.value or b"" for element in raw]


def test_an_uncompressed_series_is_denoised_without_pydicom(tmp_path):
    """If this fails, add the keyword that was looked up to `attributes.txt`."""
    code = "import sys; from denoise_cli.cli import main; sys.exit(main(sys.argv[1:]))"
    (tmp_path / "in").mkdir()
    for path in sorted((ROOT / "sample_data/noisy/ct").glob("*.dcm")):
        dataset = pydicom.dcmread(path)
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        dataset.save_as(tmp_path / "in" / path.name)
    words = "ct-mixture", tmp_path / "in", "-o", tmp_path / "out", "--verbose"
    run = fresh_python("-X", "importtime", "-c", code, *words)
    assert run.returncode == 0, run.stderr[-500:]
    assert "dicom.writing" in run.stderr
    assert "pydicom" not in run.stderr
