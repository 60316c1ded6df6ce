import imagecodecs
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from denoise_cli import formats
from tests.formats.helpers import MADE_BY, dataset, dicom, enhanced, item, noise, rewrite, save, shifted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def derived(path, change=shifted, **options):
    rewrite(path, path.with_name("out.dcm"), change, **options)
    return pydicom.dcmread(path.with_name("out.dcm"))


def test_the_output_is_a_derived_image_of_its_source(tmp_path):
    stale = {"IconImageSequence": [item(Rows=1)], "SeriesDescription": "T1"}
    data = dataset(noise((4, 4)), **stale)
    data.add_new("LargestImagePixelValue", "US", 199)
    data.add_new(0x6002_1302, "DS", 100)  # The mean under an overlay.
    after = derived(save(data, tmp_path / "in"))
    assert after.ImageType == ["DERIVED", "PRIMARY", "M"]
    assert after.DerivationDescription == MADE_BY.description
    assert after.SourceImageSequence[0].ReferencedSOPInstanceUID == "1.2.3.4.5"
    assert (after.SeriesDescription, after.SeriesNumber) == ("T1 denoised laplace-map", 1003)
    assert after.SOPInstanceUID.is_valid and after.SeriesInstanceUID.is_valid
    assert after.StudyInstanceUID == "1.2.3"
    assert "LargestImagePixelValue" not in after and "IconImageSequence" not in after
    assert 0x6002_1302 not in after


def test_a_rerun_gives_the_same_bytes(tmp_path):
    path = dicom(tmp_path / "in", noise((4, 4)))
    for name in ("first", "second"):
        rewrite(path, tmp_path / name, shifted)
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()


def test_options_and_residuals_make_series_and_pixels_make_instances(tmp_path):
    path = dicom(tmp_path / "in", noise((4, 4)))
    same_series = [derived(path), derived(path, lambda pixels: pixels + 1)]
    others = [
        derived(path, provenance=formats.Provenance("laplace-map", {"sigma": 2})),
        derived(path, residual=True),
    ]
    assert len({data.SeriesInstanceUID for data in same_series}) == 1
    assert len({data.SeriesInstanceUID for data in same_series + others}) == 3
    assert len({data.SOPInstanceUID for data in same_series + others}) == 4


def test_sources_with_no_uids_still_form_series_of_distinct_images(tmp_path):
    outputs = []
    for frame, depth in [("1.1", 0), ("1.1", 1), ("1.2", 0)]:
        blank = dict.fromkeys(["SOPInstanceUID", "SeriesInstanceUID", "StudyInstanceUID"], "")
        place = {"FrameOfReferenceUID": frame, "ImagePositionPatient": [0, 0, depth], "StudyDate": "20200101"}
        dataset(noise((4, 4)), **blank, **place).save_as(tmp_path / "in")
        outputs.append(derived(tmp_path / "in"))
    assert len({data.SOPInstanceUID for data in outputs}) == 3
    for keyword in ("SeriesInstanceUID", "StudyInstanceUID"):
        assert outputs[0].get(keyword) == outputs[1].get(keyword) != outputs[2].get(keyword)


def test_a_source_with_an_invalid_uid_is_named_in_words(tmp_path):
    after = derived(dicom(tmp_path / "in", noise((4, 4)), SOPInstanceUID="999.01"))
    assert "SourceImageSequence" not in after
    assert after.DerivationDescription.endswith("of image 999.01")


@pytest.mark.parametrize("characters", ["ISO_IR 192", "GB18030", ["", "ISO 2022 IR 87"]])
def test_a_long_description_is_shortened_between_characters(tmp_path, characters):
    text = "CT" + "頭部" * 14
    names = {"SpecificCharacterSet": characters, "SeriesDescription": text, "PatientName": "山田^太郎"}
    after = derived(dicom(tmp_path / "in", noise((4, 4)), **names))
    start = after.SeriesDescription.removesuffix(" denoised laplace-map")
    assert start and text.startswith(start) and len(after.SeriesDescription) <= 64
    assert after.PatientName == "山田^太郎"


def test_an_enhanced_image_is_derived_in_its_functional_groups(tmp_path):
    shared = derived(enhanced(tmp_path / "in", noise((2, 4, 4)), [0, 1])).SharedFunctionalGroupsSequence[0]
    assert shared.MRImageFrameTypeSequence[0].FrameType == ["DERIVED", "PRIMARY", "M", "NONE"]
    assert shared.DerivationImageSequence[0].SourceImageSequence[0].ReferencedSOPInstanceUID == "1.2.3.4.5"


@pytest.mark.parametrize("characters", ["GBK", "GB18030"])
def test_bytes_of_a_character_are_not_taken_for_spaces(tmp_path, characters):
    text = "\u5399a\u71d6"  # Its characters start with the bytes 0x85 and 0xA0.
    after = derived(
        dicom(tmp_path / "in", noise((4, 4)), SpecificCharacterSet=characters, SeriesDescription=text)
    )
    assert after.SeriesDescription == f"{text} denoised laplace-map"


def test_an_enhanced_image_is_research_and_keeps_its_pulse_sequence(tmp_path):
    data = pydicom.dcmread(enhanced(tmp_path / "in", noise((2, 4, 4)), [0, 1]))
    data.update({"ContentQualification": "PRODUCT", "PulseSequenceName": "T1TFE", "IntervalsAcquired": 9})
    after = derived(save(data, tmp_path / "in"))
    assert (after.ContentQualification, after.PulseSequenceName, after.IntervalsAcquired) == (
        "RESEARCH",
        "T1TFE",
        9,
    )


def encapsulated(data, stream):
    data.add(pydicom.DataElement("PixelData", "OB", encapsulate([stream]), is_undefined_length=True))
    return data


@pytest.mark.parametrize(
    ("syntax", "encode", "options", "method"),
    [
        (uid.JPEG2000, imagecodecs.jpeg2k_encode, {"codecformat": "J2K", "reversible": True}, None),
        (
            uid.JPEG2000,
            imagecodecs.jpeg2k_encode,
            {"codecformat": "J2K", "reversible": False, "level": 60},
            "ISO_15444_1",
        ),
        (uid.JPEGLSNearLossless, imagecodecs.jpegls_encode, {"level": 0}, None),
        (uid.JPEGLSNearLossless, imagecodecs.jpegls_encode, {"level": 2}, "ISO_14495_1"),
    ],
)
def test_loss_is_recorded_only_if_the_stream_shows_it(tmp_path, syntax, encode, options, method):
    pixels = noise((64, 64))
    after = derived(save(encapsulated(dataset(pixels), encode(pixels, **options)), tmp_path / "in", syntax))
    assert after.get("LossyImageCompressionMethod") == method
    assert after.get("LossyImageCompression") == (method and "01")


@pytest.mark.parametrize("undefined_length", [False, True])
def test_compressed_thumbnails_go_at_any_depth(tmp_path, undefined_length):
    pixels = noise((64, 64))
    stream = imagecodecs.jpeg2k_encode(pixels, codecformat="J2K", reversible=True)
    icon = encapsulated(item(Rows=64), stream)
    data = dataset(pixels, ReferencedImageSequence=[item(ReferencedFrameNumber=3, IconImageSequence=[icon])])
    data.private_block(0x09, "GEIIS", create=True).add_new(0x10, "SQ", [icon])
    for element in data.iterall():
        element.is_undefined_length |= undefined_length and element.VR == "SQ"
    after = derived(save(encapsulated(data, stream), tmp_path / "in", uid.JPEG2000Lossless))
    assert [element.keyword for element in after.iterall()].count("PixelData") == 1
    assert after.ReferencedImageSequence[0].ReferencedFrameNumber == 3
