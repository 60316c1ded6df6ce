import json

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import tifffile

from denoise_cli import formats
from denoise_cli.formats import boxes
from tests.batch.helpers import link
from tests.formats.helpers import dicom, files_of, noise, rewrite, write
from tests.formats.ngff.helpers import group, level, ome, store, validate, with_labels

zarr = pytest.importorskip("zarr")

PIXELS = noise((2, 2, 3, 10, 12))
WINDOW = {"min": 0, "max": 4095, "start": 10, "end": 200}
OMERO = {"channels": [{"label": name, "color": "00FF00", "window": WINDOW} for name in ("GFP", "DAPI")]}
LAYOUTS = [
    ("0.4", {"chunks": (1, 1, 2, 4, 8), "order": "F"}),
    ("0.4", {"chunks": (2, 2, 3, 4, 4), "compressors": None, "fill_value": None}),
    ("0.5", {"chunks": (1, 1, 2, 4, 4), "shards": (1, 2, 2, 8, 8), "name": "scale{}/image"}),
    ("0.5", {"chunks": (1, 1, 3, 8, 8), "compressors": zarr.codecs.BloscCodec(cname="lz4")}),
]


def halved(pixels):
    return pixels.reshape(*pixels.shape[:-2], pixels.shape[-2] // 2, 2, -1, 2).mean(axis=(-3, -1))


def edit(path, change):
    content = json.loads(path.read_bytes())
    change(content)
    path.write_text(json.dumps(content))


@pytest.mark.parametrize(("version", "options"), LAYOUTS)
def test_a_store_keeps_all_but_its_pixels_and_gets_a_new_pyramid(tmp_path, version, options):
    source = store(tmp_path / "a.ome.zarr", PIXELS, version, more={"omero": OMERO}, **options)
    before, output = files_of(with_labels(source, PIXELS % 3, version)), tmp_path / "out.zarr"
    header = formats.probe(source)
    assert (header.shape, header.axes[:3], header.time_step) == (
        PIXELS.shape,
        ("time", "channel", "space"),
        0.25,
    )
    assert header.spacing == pytest.approx((2e-3, 5e-4, 2.5e-4))
    rewrite(source, output, lambda pixels: pixels + 1)
    validate(output)
    first, second = (options.get("name", "s{}").format(at) for at in range(2))
    np.testing.assert_array_equal(level(output, first), PIXELS + 1, strict=True)
    np.testing.assert_array_equal(level(output, second), np.rint(halved(PIXELS + 1)))
    for name in (first, second):
        assert (
            zarr.open_array(output / name, mode="r").metadata.to_dict()
            == zarr.open_array(source / name, mode="r").metadata.to_dict()
        )
    ours, theirs = ome(output), ome(source)
    assert theirs["multiscales"][0].items() <= ours["multiscales"][0].items() and ours["omero"] == OMERO
    assert files_of(output / "labels") == files_of(source / "labels") and files_of(source) == before
    assert formats.read_stamp(output).endswith("laplace-map") and formats.read_stamp(source) is None


@pytest.mark.parametrize(("version", "options"), LAYOUTS)
def test_a_residual_has_floats_its_own_windows_and_no_labels(tmp_path, version, options):
    pixels = PIXELS.astype("u1")
    source = with_labels(
        store(tmp_path / "a.zarr", pixels, version, more={"omero": OMERO}, **options), pixels, version
    )
    rewrite(source, output := tmp_path / "out.zarr", lambda pixels: pixels / -4, residual=True)
    validate(output)
    np.testing.assert_array_equal(formats.read(output).stored, pixels.astype("f4") / -4, strict=True)
    assert not (output / "labels").exists()
    assert ome(output)["omero"]["channels"][1]["window"] == {
        "min": -49.75,
        "start": -49.75,
        "max": 0,
        "end": 0,
    }


@pytest.mark.parametrize("rows", [2, 3])
def test_an_odd_size_is_halved_either_way(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(boxes, "SLAB_SAMPLES", 4)
    source = store(
        tmp_path / "a.zarr", np.repeat(np.float32([[0], [2], [4], [8], [16]]), 4, 1), chunks=(2, 2)
    )
    edit(source / "s1/zarr.json", lambda array: array.update(shape=[rows, 2]))
    rewrite(source, tmp_path / "out.zarr")
    assert level(tmp_path / "out.zarr", "s1").tolist() == [[1, 1], [6, 6], [16, 16]][:rows]


def test_a_series_goes_to_a_store_and_back(tmp_path):
    voxels = noise((2, 4, 6, 1030), "i2")
    image = nibabel.Nifti1Image(voxels.T, np.diag([0.5, 0.5, 0.6, 1]))
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(tmp_path / "in.nii")
    rewrite(tmp_path / "in.nii", output := tmp_path / "out.ome.zarr")
    validate(output)
    (multiscale,) = ome(output)["multiscales"]
    assert [axis["name"] for axis in multiscale["axes"]] == list("tzyx") and len(multiscale["datasets"]) == 3
    scale, translation = multiscale["datasets"][1]["coordinateTransformations"]
    assert scale["scale"] == pytest.approx([1, 1.2, 1, 1]) and translation["translation"] == pytest.approx(
        [0, 0.3, 0.25, 0.25]
    )
    np.testing.assert_array_equal(level(output, "1"), np.rint(halved(voxels).reshape(2, 2, 2, 3, -1).mean(2)))
    rewrite(output, tmp_path / "back.nii")
    back = nibabel.load(tmp_path / "back.nii")
    np.testing.assert_array_equal(back.dataobj, voxels.T, strict=True)
    assert back.header.get_zooms() == pytest.approx((0.5, 0.5, 0.6, 1))


def test_colour_becomes_channels_and_time_comes_first(tmp_path):
    iio.imwrite(tmp_path / "in.png", pixels := noise((6, 7, 3), "u1"))
    rewrite(tmp_path / "in.png", output := tmp_path / "out.zarr")
    validate(output)
    np.testing.assert_array_equal(level(output, "0"), np.moveaxis(pixels, -1, 0), strict=True)
    assert [each["color"] for each in ome(output)["omero"]["channels"]] == ["FF0000", "00FF00", "0000FF"]
    tifffile.imwrite(tmp_path / "in.ome.tif", PIXELS, photometric="minisblack", metadata={"axes": "CTZYX"})
    rewrite(tmp_path / "in.ome.tif", output)
    validate(output)
    np.testing.assert_array_equal(level(output, "0"), PIXELS.swapaxes(0, 1))
    tifffile.imwrite(tmp_path / "in.tif", PIXELS, photometric="minisblack")
    with pytest.raises(formats.FormatError, match="time and one other axis"):
        rewrite(tmp_path / "in.tif", output)


def test_the_slices_of_a_series_are_joined(tmp_path):
    volume = noise((70, 4, 5))
    paths = [
        dicom(tmp_path / f"{z}.dcm", volume[z], ImagePositionPatient=[0, 0, z], SOPInstanceUID=f"1.{z}")
        for z in range(70)
    ]
    header, _ = formats.join_series([formats.probe(path) for path in paths])
    target = formats.plan_output(header, tmp_path / "out.zarr", formats.Encoding(), named=True)
    _, notes = write(target, [(scan, scan.pixels) for scan in map(formats.read, paths)])
    np.testing.assert_array_equal(level(target.path, "0"), volume, strict=True)
    assert "position in the scanner is dropped" in notes[0]


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_a_collection_is_read_if_it_has_one_image(tmp_path, version):
    group(source := tmp_path / "a.zarr", {"bioformats2raw.layout": 3}, version)
    group(source / "OME", {}, version)
    (source / "OME/METADATA.ome.xml").write_text('<OME><Pixels Type="uint16"/></OME>')
    store(source / "0", PIXELS, version)
    group(source / "tables", {}, version)
    target = formats.plan_output(formats.probe(source), tmp_path / "out.zarr", formats.Encoding(float32=True))
    _, notes = write(target, [(scan := formats.read(source), scan.pixels)])
    validate(target.path / "0")
    np.testing.assert_array_equal(formats.read(target.path).stored, PIXELS.astype("f4"), strict=True)
    assert 'Type="float"' in (target.path / "OME/METADATA.ome.xml").read_text()
    assert notes == ("what is not its image or labels is dropped: tables",) and not formats.foreign_files(
        target
    )
    store(source / "1", PIXELS, version)
    with pytest.raises(formats.FormatError, match=r"name the folder of each, such as a\.zarr/0"):
        formats.probe(source)
    assert formats.probe(source / "1").shape == PIXELS.shape


def top(change):
    return lambda path: edit(path / "zarr.json", lambda node: change(node["attributes"]["ome"]))


def path_of_level(name):
    return top(lambda stated: stated["multiscales"][0]["datasets"][0].update(path=name))


def linked_away(name):
    def change(path):
        (path / name).rename(path.parent / "away")
        link(path / name, path.parent / "away")

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (top(lambda stated: stated.update(version="0.6")), "version 0.6 is not read"),
        (top(lambda stated: stated.update(plate={})), "plate, which holds several images"),
        (top(lambda stated: stated["multiscales"][0].update(axes=[{"name": "x"}])), "does not have the axes"),
        (top(lambda stated: stated["multiscales"][0].update(datasets=7)), "may be damaged"),
        (path_of_level("../b.zarr/s0"), "leads outside the store"),
        (path_of_level("file:///s0"), "leads outside the store"),
        (linked_away("s0"), "leads outside the store"),
        (linked_away("s0/c/0/0"), "leads outside the store"),
        (lambda path: (path / "s1/zarr.json").unlink(), "s1/zarr.json is missing"),
        (lambda path: (path / "zarr.json").write_text("{"), "not valid JSON"),
        (lambda path: (path / "s0/c/0/0").write_text("words"), "may be damaged"),
        (
            lambda path: edit(path / "s0/zarr.json", lambda array: array.update(data_type="complex64")),
            "complex64",
        ),
        (
            lambda path: edit(path / "s0/zarr.json", lambda array: array.update(shape=[10**6] * 2)),
            "--max-pixels",
        ),
    ],
)
def test_what_cannot_be_read_gets_one_line(tmp_path, change, message):
    change(source := store(tmp_path / "a.zarr", PIXELS[0, 0, 0]))
    with pytest.raises(formats.FormatError, match=message) as caught:
        formats.read(source)
    assert not isinstance(caught.value, formats.NotAnImage) and "\n" not in str(caught.value)


def test_an_early_version_and_pickled_chunks_are_refused(tmp_path):
    with pytest.raises(formats.FormatError, match=r"version 0\.3 is not read"):
        formats.probe(store(tmp_path / "a.zarr", PIXELS, "0.3"))
    edit(
        store(tmp_path / "a.zarr", PIXELS, "0.4") / "s0/.zarray",
        lambda array: array.update(filters=[{"id": "pickle"}]),
    )
    with pytest.raises(formats.FormatError, match="pickled"):
        formats.read(tmp_path / "a.zarr")
