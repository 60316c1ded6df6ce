import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate
from pydicom.pixels import apply_modality_lut, pack_bits

from denoise_cli import formats
from tests.formats.helpers import dataset, dicom, enhanced, item, noise, rewrite, save, shifted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BUNDLED = Path(pydicom.__file__).parent / "data"
CT = {"Modality": "CT", "SOPClassUID": uid.CTImageStorage, "RescaleSlope": 1, "RescaleIntercept": -1024}


def compressed(path, pixels, syntax, frames, **attributes):
    data = dataset(pixels, **attributes, PixelData=encapsulate([bytes(frame) for frame in frames]))
    data["PixelData"].VR = "OB"
    return save(data, path, syntax)


def test_each_image_that_pydicom_ships_and_can_decode_comes_back_the_same(tmp_path):
    compared = 0
    for path in sorted([*BUNDLED.glob("test_files/*.dcm"), *BUNDLED.glob("charset_files/*.dcm")]):
        try:
            before = pydicom.dcmread(path, force=True)
            expected = before.pixel_array
        except Exception:
            continue
        if before.get("Modality") in ("RTDOSE", "SEG"):
            continue
        rewrite(path, tmp_path / "out.dcm")
        after = pydicom.dcmread(tmp_path / "out.dcm")
        np.testing.assert_array_equal(after.pixel_array, expected, path.name)
        for element in before:
            if element.tag.element and (element.tag.is_private or element.tag.group == 0x10):
                assert after[element.tag].value == element.value, path.name
        compared += 1
    assert compared > 50


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("dicomdirtests/DICOMDIR", "DICOMDIR"),
        ("test-SR.dcm", "report"),
        ("rtplan.dcm", "RT object"),
        ("rtdose.dcm", "RT object"),
        ("rtstruct.dcm", "RT object"),
        ("liver_1frame.dcm", "segmentation"),
        ("waveform_ecg.dcm", "waveform"),
    ],
)
def test_other_objects_are_skipped(name, reason):
    with pytest.raises(formats.NotAnImage, match=reason):
        formats.probe(BUNDLED / "test_files" / name)


def test_a_presentation_state_is_skipped(tmp_path):
    state = uid.GrayscaleSoftcopyPresentationStateStorage
    with pytest.raises(formats.NotAnImage, match="presentation state"):
        formats.read(dicom(tmp_path / "a", noise((4, 4)), SOPClassUID=state, PixelData=None))


@pytest.mark.parametrize(("implicit", "little"), [(True, True), (False, True), (False, False)])
def test_a_bare_data_set_with_only_its_size_is_read(tmp_path, implicit, little):
    pixels = noise((5, 7), high=4000)
    data = item(Modality="MR", Rows=5, Columns=7)
    data.add_new("PixelData", "OW", pixels.astype("<u2" if little else ">u2").tobytes())
    pydicom.dcmwrite(tmp_path / "bare", data, implicit_vr=implicit, little_endian=little)
    rewrite(tmp_path / "bare", tmp_path / "out.dcm")
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "out.dcm").pixel_array, pixels)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4"])
@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian])
def test_the_extremes_of_each_type_survive(tmp_path, dtype, syntax):
    pixels = np.array([[np.iinfo(dtype).min, 1, np.iinfo(dtype).max]], dtype)
    rewrite(save(dataset(pixels), tmp_path / "in", syntax), tmp_path / "out.dcm")
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "out.dcm").pixel_array, pixels, strict=True)


def test_spare_bits_are_dropped_and_the_sign_extended(tmp_path):
    words = np.array([[0x0FFF, 0xA800, 0x57FF]], np.uint16)
    path = dicom(tmp_path / "in", words.view(np.int16), BitsStored=12)
    assert formats.read(path).pixels.tolist() == [[-1, -2048, 2047]]
    assert rewrite(path, tmp_path / "out.dcm", lambda pixels: 2 * pixels).tolist() == [[-2, -2048, 2047]]


def test_frames_of_one_bit_need_not_start_on_a_byte(tmp_path):
    bits = noise((3, 3, 3), np.uint8, high=2)
    rewrite(
        dicom(tmp_path / "in", bits, BitsAllocated=1, BitsStored=1, PixelData=pack_bits(bits)), tmp_path / "o"
    )
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "o").pixel_array, bits)


def test_double_float_pixels_keep_their_digits_and_padding(tmp_path):
    pixels = np.array([[0.1, 1e200, -9.0, np.nan]])
    absent = dict.fromkeys(["PixelData", "BitsStored", "PixelRepresentation"])
    floats = {"DoubleFloatPixelData": pixels.tobytes(), "DoubleFloatPixelPaddingValue": -9.0}
    rewrite(
        dicom(tmp_path / "in", pixels, **absent, **floats), tmp_path / "out.dcm", lambda pixels: 2 * pixels
    )
    np.testing.assert_array_equal(
        pydicom.dcmread(tmp_path / "out.dcm").pixel_array, [[0.2, 2e200, -9, np.nan]]
    )


@pytest.mark.parametrize(("dtype", "bits"), [("u1", 8), ("u2", 10), ("u2", 12), ("i2", 12), ("i2", 16)])
def test_lossless_jpeg_at_each_precision(tmp_path, dtype, bits):
    low = -(2 ** (bits - 1)) if dtype == "i2" else 0
    pixels = noise((2, 9, 11), dtype, low, low + 2**bits)
    codes = pixels.view(f"u{pixels.itemsize}") & (2**bits - 1)
    frames = [imagecodecs.ljpeg_encode(frame, bitspersample=bits) for frame in codes]
    path = compressed(tmp_path / "in", pixels, uid.JPEGLossless, frames, BitsStored=bits)
    np.testing.assert_array_equal(formats.read(path).pixels, pixels)


def test_twelve_bit_lossy_jpeg_is_read_and_its_loss_recorded(tmp_path):
    pixels = (np.add.outer(range(16), range(24)) * 100).astype(np.uint16)
    frame = imagecodecs.jpeg8_encode(pixels, level=100, bitspersample=12)
    path = compressed(tmp_path / "in", pixels, uid.JPEGExtended12Bit, [frame], BitsStored=12)
    rewrite(path, tmp_path / "out.dcm")
    after = pydicom.dcmread(tmp_path / "out.dcm")
    np.testing.assert_allclose(after.pixel_array, pixels, atol=2)
    assert (after.LossyImageCompression, after.LossyImageCompressionMethod) == ("01", "ISO_10918_1")
    assert after.LossyImageCompressionRatio == pytest.approx(pixels.nbytes / len(frame), rel=0.1)
    assert after.file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian


def test_a_compressed_frame_that_is_cut_short_or_claims_more_is_refused(tmp_path):
    pixels = noise((64, 64), np.uint8)
    jpeg = imagecodecs.jpeg8_encode(pixels)
    with pytest.raises(formats.FormatError, match="ends early"):
        formats.read(compressed(tmp_path / "in", pixels, uid.JPEGBaseline8Bit, [jpeg[:-200]]))
    stream = bytearray(imagecodecs.jpeg2k_encode(pixels, codecformat="j2k"))
    struct.pack_into(">II", stream, 8, 90000, 90000)
    with pytest.raises(formats.FormatError, match="90000x90000, but the header says 64x64"):
        formats.read(compressed(tmp_path / "in", pixels, uid.JPEG2000, [stream]))


def test_video_is_refused_by_name(tmp_path):
    with pytest.raises(formats.FormatError, match="no decoder for MPEG2"):
        formats.read(compressed(tmp_path / "in", noise((4, 4)), uid.MPEG2MPML, [b"film"]))


def test_missing_and_surplus_frames_are_reported(tmp_path):
    with pytest.raises(formats.FormatError, match="ends after 3 of 40 frames"):
        formats.read(dicom(tmp_path / "in", noise((3, 4, 4)), NumberOfFrames=40))
    assert "left out" in formats.read(dicom(tmp_path / "in", noise((3, 4, 4)), NumberOfFrames=2)).notes[0]


def test_a_modality_lut_gives_real_values_and_is_inverted_on_writing(tmp_path):
    lookup = item()
    lookup.add_new("LUTDescriptor", "US", [200, 10, 16])
    lookup.add_new("LUTData", "US", [entry**2 for entry in range(200)])
    path = dicom(tmp_path / "in", noise((6, 6), high=255), ModalityLUTSequence=[lookup])
    source = pydicom.dcmread(path)
    np.testing.assert_array_equal(formats.read(path).pixels, apply_modality_lut(source.pixel_array, source))
    rewrite(path, tmp_path / "out.dcm", lambda pixels: np.full_like(pixels, 410))
    assert (pydicom.dcmread(tmp_path / "out.dcm").pixel_array == 30).all()


@pytest.mark.parametrize(("word", "segmented"), [("u1", False), ("<u2", False), ("<u2", True)])
def test_a_long_palette_of_small_entries_is_eight_bit_colour(tmp_path, word, segmented):
    colours, indices = noise((300, 3), word), np.array([[0, 10, 290, 400]], np.uint16)
    data = dataset(indices, PhotometricInterpretation="PALETTE COLOR")
    data.add_new("RedPaletteColorLookupTableDescriptor", "US", [300, 10, 16 if segmented else 8])
    for name, entries in zip(["Red", "Green", "Blue"], colours.T, strict=True):
        start = struct.pack("<2H", 0, 300) if segmented else b""
        keyword = f"{'Segmented' * segmented}{name}PaletteColorLookupTableData"
        data.add_new(keyword, "OW", start + entries.tobytes())
    scan = formats.read(save(data, tmp_path / "in"))
    assert scan.eight_bit
    np.testing.assert_array_equal(scan.pixels[0], colours[[0, 0, 280, 299]])


def test_shuffled_frames_come_as_volumes_in_real_units_and_go_back_to_their_places(tmp_path):
    pixels, depths, times = noise((6, 4, 5)), [4, 0, 2, 2, 0, 4], [2, 1, 2, 1, 2, 1]
    path = enhanced(
        tmp_path / "in",
        pixels,
        depths,
        FrameContentSequence=[item(TemporalPositionIndex=time) for time in times],
        PixelValueTransformationSequence=[item(RescaleSlope=at + 1, RescaleIntercept=-at) for at in range(6)],
    )
    real = np.array([frame * (at + 1.0) - at for at, frame in enumerate(pixels)])[[[1, 3, 5], [4, 2, 0]]]
    assert formats.probe(path).spacing == (2, 0.5, 0.75)
    np.testing.assert_array_equal(formats.read(path).pixels, real)
    np.testing.assert_array_equal([scan.pixels for scan in formats.read_parts(path, limit=60)], real)
    rewrite(path, tmp_path / "out.dcm", lambda volume: volume + 60)
    added = 60 // np.arange(1, 7).reshape(6, 1, 1)
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "out.dcm").pixel_array, pixels + added)
    rewrite(path, tmp_path / "out.nii")
    np.testing.assert_array_equal(formats.read(tmp_path / "out.nii").pixels, real)


def test_a_mosaic_is_a_volume_and_its_spare_tiles_stay(tmp_path):
    pixels = noise((12, 12))
    data = dataset(pixels, ImageType=["ORIGINAL", "PRIMARY", "M", "MOSAIC"])
    data.private_block(0x19, "SIEMENS MR HEADER", create=True).add_new(0x0A, "US", 7)
    scan = formats.read(save(data, tmp_path / "in"))
    assert scan.spatial_ndim == 3 and scan.pixels.shape == (7, 4, 4)
    np.testing.assert_array_equal(scan.pixels[5], pixels[4:8, 8:])
    rewrite(tmp_path / "in", tmp_path / "out.dcm", lambda volume: volume + 1)
    added = np.kron([[1, 1, 1], [1, 1, 1], [1, 0, 0]], np.ones((4, 4)))
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "out.dcm").pixel_array, pixels + added)


def test_a_padding_range_is_kept_and_no_other_pixel_enters_it(tmp_path):
    data = dataset(np.array([[-30, -25, -20, 5, 6, 7]], np.int16))
    data.add_new("PixelPaddingValue", "SS", -20)
    data.add_new("PixelPaddingRangeLimit", "SS", -30)
    wanted = np.array([[0, 0, 0, -29, -21, -40]], np.float32)
    written = rewrite(save(data, tmp_path / "in"), tmp_path / "out.dcm", lambda _: wanted)
    assert written.tolist() == [[-30, -25, -20, -31, -19, -40]]


@pytest.mark.parametrize(("filler", "intercept"), [(-2000, -1024), (0, -1024), (0, -1000), (-2048, 0)])
def test_undeclared_filler_around_a_ct_circle_is_padding(tmp_path, filler, intercept):
    outside = np.hypot(*np.mgrid[-31.5:32, -31.5:32]) > 32
    pixels = np.where(outside, filler, noise((64, 64), np.int16, low=1))
    pixels[30, 30] = 0  # Air inside the circle may have the filler's value.
    path = dicom(tmp_path / "in", pixels.astype(np.int16), **CT | {"RescaleIntercept": intercept})
    np.testing.assert_array_equal(formats.read(path).valid, ~outside)
    rewrite(path, tmp_path / "out.dcm", lambda real: np.full_like(real, filler + intercept + 0.25))
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "out.dcm").pixel_array == filler, outside)


def test_flat_air_around_a_ct_phantom_is_not_padding(tmp_path):
    body = np.hypot(*np.mgrid[-31.5:32, -31.5:32]) < 20
    assert (
        formats.read(dicom(tmp_path / "in", np.where(body, 1024, 24).astype(np.uint16), **CT)).valid is None
    )


def test_an_overlay_in_the_spare_bits_survives(tmp_path):
    pixels, overlay = noise((6, 8)), noise((6, 8), high=2, seed=1)
    data = dataset(pixels | overlay << 15, BitsStored=12)
    for element, value in {0x10: 6, 0x11: 8, 0x100: 16, 0x102: 15}.items():
        data.add_new((0x6002, element), "US", value)
    written = rewrite(save(data, tmp_path / "in"), tmp_path / "out.dcm", shifted)
    np.testing.assert_array_equal(written, np.rint(shifted(pixels)))
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "out.dcm").overlay_array(0x6002), overlay)


@pytest.mark.parametrize(("stated", "units"), [(None, "HU"), ("HU", "HU"), ("Z_EFF", "Z_EFF"), ("US", None)])
def test_ct_values_are_hounsfield_units_unless_rescale_type_says_otherwise(tmp_path, stated, units):
    classic = dicom(tmp_path / "a", noise((4, 4)), Modality="CT", RescaleType=stated)
    shared = [item(PixelValueTransformationSequence=[item(RescaleType=stated)])]
    grouped = dicom(tmp_path / "b", noise((4, 4)), Modality="CT", SharedFunctionalGroupsSequence=shared)
    assert formats.probe(classic).units == formats.probe(grouped).units == units


def test_an_rt_image_is_an_image_and_a_dose_is_not(tmp_path):
    portal = {"Modality": "RTIMAGE", "PixelSpacing": None, "ImagePlanePixelSpacing": [0.4, 0.3]}
    scan = formats.read(dicom(tmp_path / "a", noise((4, 5)), SOPClassUID=uid.RTImageStorage, **portal))
    assert scan.spacing == (0.4, 0.3) and (scan.pixels == noise((4, 5))).all()
    with pytest.raises(formats.NotAnImage):
        formats.read(dicom(tmp_path / "b", noise((4, 5)), SOPClassUID=uid.RTDoseStorage))
