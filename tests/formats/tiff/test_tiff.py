import numpy as np
import pytest
import tifffile
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from denoise_cli import formats
from tests.formats.helpers import noise, rewrite

GPS, EXIF, LATITUDE, EXPOSURE = 0x8825, 0x8769, 2, 0x829A
XMP = b"<x:xmpmeta>altitude</x:xmpmeta>"


def plus_one(pixels):
    return pixels + 1


def camera_tags():
    tags = Image.Exif()
    tags[0x010F] = "Maker"
    tags[GPS] = {1: "N", LATITUDE: (52.0, 30.0, 1.5)}
    tags[EXIF] = {EXPOSURE: 0.25}
    return tags


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((1, 1), "u1", {}),
        ((5, 7), "i1", {"compression": "packbits"}),
        ((5, 7), "u2", {"byteorder": ">", "compression": "lzw", "predictor": True}),
        ((40, 40), "i4", {"tile": (16, 16), "bigtiff": True}),
        ((5, 7), "f2", {"photometric": "miniswhite"}),
        ((5, 7), "f8", {"compression": "zlib"}),
        ((3, 5, 7), "f4", {"photometric": "minisblack"}),
        ((2, 5, 7), "u2", {"metadata": None}),
        ((5, 7, 3), "u2", {"photometric": "rgb"}),
        ((3, 5, 7), "u1", {"photometric": "rgb", "planarconfig": "separate"}),
        ((2, 3, 5, 7), "u1", {"photometric": "rgb", "planarconfig": "separate"}),
        ((5, 7, 5), "u2", {"photometric": "minisblack", "planarconfig": "contig"}),
        ((5, 7, 4), "u1", {"photometric": "separated"}),
        ((2, 16, 16), "u1", {"volumetric": True, "tile": (16, 16)}),
        ((6, 5, 7), "u2", {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}}),
        ((2, 6, 2, 5, 7), "u2", {"imagej": True, "byteorder": ">", "metadata": {"axes": "TZCYX"}}),
        ((2, 6, 5, 7), "u2", {"ome": True, "compression": "zlib", "metadata": {"axes": "ZTYX"}}),
    ],
)
def test_each_layout_comes_back_as_it_was(tmp_path, shape, dtype, options):
    pixels = noise(shape, dtype, high=100)
    tifffile.imwrite(tmp_path / "in.tif", pixels, **options)
    rewrite(tmp_path / "in.tif", tmp_path / "out.tif", plus_one)
    with tifffile.TiffFile(tmp_path / "in.tif") as before, tifffile.TiffFile(tmp_path / "out.tif") as after:
        np.testing.assert_array_equal(after.asarray(), pixels + 1, strict=True)
        assert after.series[0].axes == before.series[0].axes
        assert after.pages[0].photometric == before.pages[0].photometric


def test_a_hyperstack_comes_as_volumes_with_their_spacing(tmp_path):
    pixels = noise((6, 2, 5, 7))
    stated = {"axes": "ZCYX", "spacing": 3000, "unit": "um"}
    tifffile.imwrite(tmp_path / "in.tif", pixels, imagej=True, resolution=(1e-3, 2e-3), metadata=stated)
    scans = list(formats.read_parts(tmp_path / "in.tif", limit=6 * 5 * 7))
    np.testing.assert_array_equal([scan.pixels for scan in scans], pixels.swapaxes(0, 1))
    assert scans[0].spacing == pytest.approx((3, 0.5, 1))


def test_an_ome_file_says_that_it_now_holds_floats(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", noise((2, 5, 7)), ome=True)
    rewrite(tmp_path / "in.tif", tmp_path / "out.tif", lambda pixels: pixels / 4, float32=True)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), noise((2, 5, 7)) / 4)
    assert b'Type="float"' in (tmp_path / "out.tif").read_bytes()


def test_alpha_is_untouched(tmp_path):
    pixels = noise((5, 7, 4), np.uint8, low=1)
    tifffile.imwrite(tmp_path / "in.tif", pixels, photometric="rgb", extrasamples=["unassalpha"])
    rewrite(tmp_path / "in.tif", tmp_path / "out.tif", plus_one)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), pixels + np.uint8([1, 1, 1, 0]))


@pytest.mark.parametrize("mode", ["1", "P", "LA"])
def test_pillows_modes_look_the_same(tmp_path, mode):
    Image.fromarray(noise((9, 11, 4), np.uint8, high=256)).convert("RGB").convert(mode).save(
        tmp_path / "in.tif"
    )
    rewrite(tmp_path / "in.tif", tmp_path / "out.tif")
    with Image.open(tmp_path / "in.tif") as before, Image.open(tmp_path / "out.tif") as after:
        assert after.mode == mode
        np.testing.assert_array_equal(after.convert("RGBA"), before.convert("RGBA"))


@pytest.mark.parametrize("photometric", ["rgb", "minisblack"])
def test_jpeg_inside_is_not_compressed_with_loss_again(tmp_path, photometric):
    pixels = noise((16, 16, 3) if photometric == "rgb" else (16, 16), np.uint8)
    tifffile.imwrite(tmp_path / "in.tif", pixels, photometric=photometric, compression="jpeg")
    rewrite(tmp_path / "in.tif", tmp_path / "out.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), tifffile.imread(tmp_path / "in.tif"))


def test_packed_samples_keep_their_values_and_their_range(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", np.uint8([[0x1F, 0x70]]), metadata=None)
    with tifffile.TiffFile(tmp_path / "in.tif", mode="r+") as file:
        for tag in ("BitsPerSample", "ImageWidth"):
            file.pages[0].tags[tag].overwrite(4)
    rewrite(tmp_path / "in.tif", tmp_path / "out.tif", plus_one)
    assert tifffile.imread(tmp_path / "out.tif").tolist() == [[2, 15, 8, 1]]


def test_a_transparency_mask_is_obeyed_and_copied(tmp_path):
    mask = noise((6, 9), high=2).astype(bool)
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        file.write(noise((6, 9)), metadata=None)
        file.write(mask, photometric="mask", subfiletype=4, metadata=None)
    rewrite(tmp_path / "in.tif", tmp_path / "out.tif", plus_one)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.pages[1].is_mask
        np.testing.assert_array_equal(file.pages[0].asarray(), noise((6, 9)) + mask)
        np.testing.assert_array_equal(file.pages[1].asarray(), mask)


def test_an_unlike_page_is_copied_and_a_thumbnail_dropped(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        for number, (shape, reduced) in enumerate([((6, 6), 0), ((3, 3), 1), ((5, 7), 0), ((6, 6), 0)]):
            file.write(noise(shape), subfiletype=reduced, description=f"page {number}", metadata=None)
    assert "not denoised" in formats.read(tmp_path / "in.tif").notes[0]
    rewrite(tmp_path / "in.tif", tmp_path / "out.tif", plus_one)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert [page.description for page in file.pages] == ["page 0", "page 2", "page 3"]
        assert [(page.asarray() - noise(page.shape)).max() for page in file.pages] == [1, 0, 1]


def test_a_declared_no_data_value_is_padding(tmp_path):
    pixels = np.array([[-9999.9, 20]], np.float32)
    tifffile.imwrite(tmp_path / "in.tif", pixels, extratags=[(42113, "s", 0, "-9999.9", True)])
    rewrite(tmp_path / "in.tif", tmp_path / "out.tif", plus_one)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), pixels + np.float32([0, 1]))


@pytest.mark.parametrize("source", ["in.tif", "in.jpg", "in.png"])
@pytest.mark.parametrize("output", ["out.tif", "out.png"])
def test_gps_exif_and_xmp_stay(tmp_path, source, output):
    tags, text = camera_tags(), PngInfo()
    text.add_itxt("XML:com.adobe.xmp", XMP.decode())
    if source == "in.tif":
        tags[700] = XMP
    Image.fromarray(noise((8, 8), np.uint8)).save(
        tmp_path / source, exif=tags.tobytes(), xmp=XMP, pnginfo=text
    )
    rewrite(tmp_path / source, tmp_path / output, plus_one)
    with Image.open(tmp_path / output) as image:
        found = image.getexif()
        assert (found[0x010F], image.info["xmp"]) == ("Maker", XMP)
        assert found.get_ifd(GPS)[LATITUDE] == (52, 30, 1.5)
        assert found.get_ifd(EXIF)[EXPOSURE] == 0.25


def test_the_resolution_stays_exactly(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", noise((4, 4)), resolution=((1000, 3), (72, 1)), resolutionunit=3)
    rewrite(tmp_path / "in.tif", tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert [file.pages[0].tags[code].value for code in (282, 283, 296)] == [(1000, 3), (72, 1), 3]
