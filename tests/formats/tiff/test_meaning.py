"""What gives a TIFF's values and axes their meaning follows them."""

import re
import struct

import nibabel
import numpy as np
import pytest
import tifffile

from denoise_cli import formats
from tests.formats.helpers import MADE_BY, noise, rewrite
from tests.formats.tiff.test_tiff import plus_one

NO_DATA, GDAL_METADATA = 42113, 42112
LOWEST = np.finfo("f4").min


@pytest.fixture
def tiff(tmp_path):
    def make(pixels, name="in.tif", **options):
        tifffile.imwrite(tmp_path / name, pixels, **options)
        return tmp_path / name

    return make


def rewritten(path, name="out.tif", change=plus_one, **encoding):
    """The output's pixels, and its first page's tags by name."""
    rewrite(path, path.parent / name, change, **encoding)
    with tifffile.TiffFile(path.parent / name) as file:
        return file.asarray(), {tag.name: tag.value for tag in file.pages[0].tags}


def sizes(**by_axis):
    return {
        f"PhysicalSize{axis}{end}": value
        for axis, pair in by_axis.items()
        for end, value in zip(("", "Unit"), pair, strict=False)
    }


@pytest.mark.parametrize(
    ("flavour", "stated", "spacing"),
    [
        ("ome", sizes(X=(100, "nm"), Y=(2, "Å"), Z=(0.5, "mm")), (0.5, 2e-7, 1e-4)),
        ("ome", sizes(X=(2,), Y=(3, "µm")), (3e-3, 2e-3)),
        ("ome", sizes(X=(2, "pixel"), Y=(2, "pixel")), None),
        ("imagej", {"unit": "Microns"}, (1e-3, 2.5e-4, 5e-4)),
        ("imagej", {"unit": "\\u00B5m", "yunit": "inch", "zunit": "nm", "spacing": 500}, (5e-4, 6.35, 5e-4)),
        ("imagej", {"unit": "pixel"}, None),
    ],
)
def test_each_axis_has_its_own_unit(tiff, flavour, stated, spacing):
    path = tiff(noise((2, 5, 6)), resolution=(2, 4), metadata={"axes": "ZYX", **stated}, **{flavour: True})
    assert formats.probe(path).spacing == (spacing and pytest.approx(spacing))


@pytest.mark.parametrize(
    ("flavour", "stated"),
    [("imagej", {"finterval": 250, "tunit": "ms"}), ("ome", {"TimeIncrement": 0.25})],
)
def test_time_is_not_depth_in_nifti_or_back_in_tiff(tiff, tmp_path, flavour, stated):
    rewrite(tiff(noise((2, 5, 6)), metadata={"axes": "TYX", **stated}, **{flavour: True}), tmp_path / "a.nii")
    image = nibabel.load(tmp_path / "a.nii")
    assert (image.shape, image.header["pixdim"][4]) == ((6, 5, 1, 2), 0.25)
    rewrite(tmp_path / "a.nii", tmp_path / "b.tif")
    assert formats.probe(tmp_path / "b.tif").axes[0] == "time"


def test_imagej_calibration_gives_real_values_and_stays_only_with_stored_ones(tiff):
    signed = noise((5, 6), np.int16, low=-100)
    path = tiff(
        signed.view("u2") ^ 0x8000, imagej=True, metadata={"cf": 0, "c0": -32768.0, "c1": 1.0, "min": 32000}
    )
    np.testing.assert_array_equal(formats.read(path).pixels, signed)
    for name, encoding in {"a.tif": {}, "b.tif": {"float32": True}, "c.tif": {"residual": True}}.items():
        stored, tags = rewritten(path, name, **encoding)
        np.testing.assert_array_equal(stored, signed + (1 if encoding else np.int32(32769)))
        assert ("c0=" in tags["ImageDescription"]) == ("min=" in tags["ImageDescription"]) == (not encoding)


@pytest.mark.parametrize("table", [np.outer([0, 257, 0], range(256)), noise((3, 256), high=2**16)])
def test_an_imagej_lookup_table_is_only_for_display(tiff, table):
    ramp = np.uint8(np.add.outer(range(40), range(0, 200, 5)))
    path = tiff(ramp, imagej=True, colormap=np.uint16(table))
    np.testing.assert_array_equal(formats.read(path).pixels, ramp)
    stored, tags = rewritten(path)
    np.testing.assert_array_equal(stored, ramp + 1)
    np.testing.assert_array_equal(tags["ColorMap"], table)
    np.testing.assert_array_equal(rewritten(path, float32=True)[0], ramp + 1)


def test_an_indexed_colour_picture_from_imagej_is_still_colour(tiff):
    ramp, indices = np.add.outer(range(40), range(0, 200, 5)), np.random.default_rng(0).permutation(256)
    path = tiff(
        np.uint8(indices[ramp]), imagej=True, colormap=np.uint16(np.outer([257, 99, 0], np.argsort(indices)))
    )
    np.testing.assert_array_equal(formats.read(path).pixels[..., 0], ramp)


def ome_xml(own, planes):
    """`planes` are the file and the page of each slice."""
    listed = "".join(
        f'<TiffData IFD="{page}" FirstZ="{z}" PlaneCount="1">'
        f'<UUID FileName="{name}.tif">urn:uuid:{name}</UUID></TiffData>'
        for z, (name, page) in enumerate(planes)
    )
    return (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
        f'UUID="urn:uuid:{own}">'
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="6" SizeY="5" '
        f'SizeZ="2" SizeC="1" SizeT="1"><Channel ID="Channel:0:0"/>{listed}</Pixels></Image></OME>'
    )


def test_an_ome_file_has_a_new_uuid_and_holds_its_own_planes_in_their_order(tiff):
    path = tiff(noise((2, 5, 6)), "a.tif", description=ome_xml("a", [("a", 1), ("a", 0)]), metadata=None)
    (stored, tags), (_, residual) = rewritten(path), rewritten(path, "rest.tif", residual=True)
    np.testing.assert_array_equal(stored, noise((2, 5, 6))[::-1] + 1)
    uuids = [set(re.findall(r"urn:uuid:([\w-]+)", each["ImageDescription"])) for each in (tags, residual)]
    assert len(uuids[0] | uuids[1] | {"a"}) == 3 and "a.tif" not in tags["ImageDescription"]


def test_an_ome_set_refers_to_its_outputs_or_to_nothing(tiff, tmp_path):
    planes = [("a", 0), ("b", 0)]
    for seed, name in enumerate("ab"):
        path = tiff(noise((5, 6), seed=seed), f"{name}.tif", description=ome_xml(name, planes), metadata=None)
        rewrite(path, tmp_path / "out" / path.name, plus_one)
    stack = tifffile.imread(tmp_path / "out/a.tif")
    np.testing.assert_array_equal(stack, [noise((5, 6), seed=seed) + 1 for seed in (0, 1)])
    assert "ImageDescription" not in rewritten(path, "renamed.tif")[1]


def test_acquisition_settings_stay_beside_one_stamp(tmp_path):
    settings = "SI.hChannels.channelSave = [1;2]\nSI.hRoiManager.scanFrameRate = 29.97"
    with (tmp_path / "in.tif").open("wb") as stream, tifffile.TiffWriter(stream, bigtiff=True) as file:
        stream.write(struct.pack("<4I", 117637889, 3, len(settings) + 1, 0) + settings.encode() + b"\0")
        file.write(noise((5, 6)), software=settings, metadata=None)
    rewrite(tmp_path / "in.tif", tmp_path / "once.tif", provenance=formats.Provenance("nlm3d"))
    software = rewritten(tmp_path / "once.tif")[1]["Software"]
    assert software == f"{settings}\n% {MADE_BY.stamp}"
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert (
            file.scanimage_metadata["FrameData"]
            == tifffile.matlabstr2py(software)
            == tifffile.matlabstr2py(settings)
        )


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"subifds": 1}, {"subfiletype": 1}),
        ({}, {"subfiletype": 1}),
        ({"tile": (16, 16)}, {"tile": (16, 16)}),
    ],
)
def test_a_dropped_pyramid_is_noted(tmp_path, first, second):
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        file.write(noise((64, 32)), metadata=None, **first)
        file.write(noise((32, 16)), metadata=None, **second)
    assert ["pyramid" in note for note in formats.read(tmp_path / "in.tif").notes] == [True]


def test_statistics_go_and_a_residual_has_no_offset(tiff):
    items = {"STATISTICS_MEAN": "", "OFFSET": ' role="offset"', "SCALE": ' role="scale"'}
    xml = "".join(f'<Item name="{name}" sample="0"{role}>3</Item>' for name, role in items.items())
    path = tiff(
        noise((5, 6)),
        extratags=[(GDAL_METADATA, "s", 0, f"<GDALMetadata>{xml}</GDALMetadata>"), (NO_DATA, "s", 0, "0")],
    )
    for residual, names in ((False, ["OFFSET", "SCALE"]), (True, ["SCALE"])):
        tags = rewritten(path, residual=residual)[1]
        assert re.findall(r'name="(\w+)"', tags["GDAL_METADATA"]) == names
        assert ("GDAL_NODATA" in tags) != residual


@pytest.mark.parametrize(
    ("text", "dtype", "missing", "present"),
    [
        ("-3.4e+38", "f4", LOWEST, -1e30),
        ("-3.403e38", "f4", LOWEST, -1e30),
        ("-3.40282346639e+038", "f8", LOWEST, -1e30),
        ("-1.79769e+308", "f8", np.finfo("f8").min, -1e300),
        ("9.96921e+36", "f8", 9.969209968386869e36, 9e36),
        ("-9999.12", "f4", -9999.123, -9999),
        ("-2.14748e+09", "i4", -(2**31), -2147480001),
        ("0.000000", "f4", 0, 1e-9),
        ("-9999", "f4", -9999, -9999.25),
    ],
)
def test_a_no_data_value_may_be_rounded(tiff, text, dtype, missing, present):
    path = tiff(np.array([[missing, present]], dtype), extratags=[(NO_DATA, "s", 0, text)])
    assert formats.read(path).valid.tolist() == [[False, True]]
    assert rewritten(path, change=np.ones_like)[0].tolist() == np.array([[missing, 1]], dtype).tolist()


def test_no_data_in_colour_and_in_a_palette(tiff):
    tags = {"extratags": [(NO_DATA, "s", 0, "1")]}
    colour = tiff(np.uint8([[[1, 1, 1], [5, 1, 5], [4, 5, 6]]]), photometric="rgb", **tags)
    assert rewritten(colour)[0].tolist() == [[[1, 1, 1], [5, 1, 5], [5, 6, 7]]]
    table = np.zeros((3, 256), np.uint16)
    table[0, :4] = [0, 100 * 257, 255 * 257, 110 * 257]
    indexed = tiff(np.uint8([[1, 2]]), colormap=table, **tags)
    assert rewritten(indexed, change=lambda pixels: pixels * 0 + [100, 0, 0])[0].tolist() == [[1, 3]]


@pytest.mark.parametrize(("extra", "valid"), [("unassalpha", [[False, True]]), ("unspecified", None)])
def test_colour_under_zero_alpha_is_not_data(tiff, extra, valid):
    path = tiff(np.uint8([[[9, 90, 200, 0], [7, 7, 7, 1]]]), photometric="rgb", extrasamples=[extra])
    scan = formats.read(path)
    assert (scan.valid is None or scan.valid.tolist()) == (valid or True)
    assert scan.channel_axis == (None if valid else -1)
    for encoding in ({}, {"float32": True}):
        hidden = [9, 90, 200, 0] if valid else [10, 91, 201, 0]
        assert rewritten(path, **encoding)[0].tolist() == [[hidden, [8, 8, 8, 1]]]
