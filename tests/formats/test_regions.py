"""Whatever goes through boxes must be what the ordinary reader and writer give."""

import shutil
import tracemalloc
from importlib.util import find_spec
from types import SimpleNamespace

import imageio.v3 as iio
import nibabel
import nrrd
import numpy as np
import pytest
import tifffile

from denoise_cli import formats
from denoise_cli.formats import boxes
from tests.formats.helpers import MADE_BY, enhanced, files_of, item, noise, opened, rewrite, write
from tests.formats.ngff.helpers import store

SOURCES = {}
ENCODINGS = {
    "plain": {},
    "float32": {"float32": True},
    "residual": {"residual": True},
    "noise map": {"residual": True, "noise_map": True},
    "rank map": {"residual": True, "noise_map": True, "rank_map": True},
    "picture": {"picture": True},
    "residual's picture": {"picture": True, "residual": True},
}


def add_nifti(name, voxels, slope=None, intercept=None):
    def make(path):
        order = ">" if voxels.dtype.byteorder == ">" else "<"
        image = nibabel.Nifti1Image(
            voxels.T, np.diag([1, 2, 3, 1]), nibabel.Nifti1Header(endianness=order), dtype=voxels.dtype
        )
        image.header.set_slope_inter(slope, intercept)
        nibabel.save(image, path)

    SOURCES[name] = make


def add_tiff(name, pixels, **options):
    SOURCES[name] = lambda path: tifffile.imwrite(path, pixels, **options)


def add_nrrd(name, voxels, **fields):
    SOURCES[name] = lambda path: nrrd.write(str(path), voxels, dict(fields), index_order="C")


def with_last(array, value):
    """Only the last box then differs from the others in kind."""
    array.flat[-1] = value
    return array


def slide(path):
    with tifffile.TiffWriter(path) as file:
        file.write(noise((40, 50, 3), "u1"), tile=(16, 16), compression="jpeg", metadata=None)
        file.write(noise((9, 7), "u1"), metadata=None)


def pages(path):
    with tifffile.TiffWriter(path) as file:
        for seed in range(3):
            file.write(noise((9, 11), seed=seed), metadata=None, description=f"frame {seed}", rowsperstrip=2)


def sparse(path):
    tiles = (None if at == 1 else noise((16, 16), seed=at) for at in range(4))
    tifffile.imwrite(path, tiles, shape=(20, 30), dtype="u2", tile=(16, 16))


def rescaled_frames(path):
    scales = [item(RescaleSlope=slope, RescaleIntercept=-slope, RescaleType="US") for slope in (1, 2, 0.5, 3)]
    enhanced(path, noise((4, 9, 11)), [0, 1, 2, 3], PixelValueTransformationSequence=scales)


def two_volumes(path):
    enhanced(path, noise((6, 9, 11)), [0, 1, 2, 0, 1, 2])


def video(pixels):
    def make(path):
        tifffile.imwrite(
            path.with_suffix(".tif"), pixels, photometric="rgb" if pixels.ndim == 4 else "minisblack"
        )
        rewrite(path.with_suffix(".tif"), path)

    return make


VOLUME, SERIES, GREY = (5, 9, 11), (3, 5, 9, 11), np.repeat(noise((9, 11, 1), "u1"), 3, -1)
add_nifti("volume.nii", noise(VOLUME, ">i2"))
add_nifti("series.nii.gz", noise(SERIES, "i2"), 2, -5)
add_nifti("wide_at_the_end.nii", with_last(noise(VOLUME, "i2"), 30000), 2, 0)
add_nifti("exact_at_the_end.nii", with_last(noise(VOLUME, "i4"), 2**24 + 1))
add_nifti("double.nii.gz", with_last(noise(VOLUME, "f8"), 0.1))
add_nifti("holes.hdr", with_last(noise(VOLUME, "f4"), np.nan))
add_nifti("one_slice.nii", noise((4, 1, 9, 11)))
add_nifti("complex.nii.gz", noise(SERIES, ">c8") + noise(SERIES, "c8", seed=1) * 1j)
add_nifti("rgba.nii", noise((*VOLUME, 4), "u1").view([(name, "u1") for name in "RGBA"])[..., 0])
add_nrrd("raw.nhdr", noise(SERIES, ">u2"), encoding="raw")
add_nrrd("packed.nrrd", noise(VOLUME, "f4"), encoding="bzip2")
add_nrrd("interleaved.nrrd", noise((*VOLUME, 1, 4)), kinds=["list", "list", "domain", "domain", "domain"])
add_nrrd("planes_of_colour.nrrd", noise((4, 9, 11), "u1"), kinds=["domain", "domain", "RGBA-color"])
add_nrrd("text.nrrd", noise(VOLUME), encoding="ascii")
SOURCES["series.mgz"] = lambda path: nibabel.MGHImage(noise(SERIES, "i2").T, np.eye(4)).to_filename(path)
SOURCES["volume.mgh"] = lambda path: nibabel.MGHImage(noise(VOLUME, "f4").T, np.eye(4)).to_filename(path)
add_tiff("stack.tif", noise(VOLUME), byteorder=">")
add_tiff("strips.tif", noise(VOLUME), compression="lzw", predictor=True, rowsperstrip=2, byteorder=">")
add_tiff("tiles.tif", noise((40, 50, 3), "u1"), tile=(16, 32), bigtiff=True)
add_tiff("one_tile.tif", noise((16, 16)), tile=(16, 16))
add_tiff(
    "packed_tiles.tif",
    noise((2, 3, 20, 35)),
    tile=(16, 16),
    compression="zlib",
    photometric="rgb",
    planarconfig="separate",
)
add_tiff("planes.tif", noise((3, 9, 11), "u1"), photometric="rgb", planarconfig="separate")
add_tiff("grey.tif", GREY)
add_tiff("colour_at_the_end.tif", with_last(GREY.copy(), 255))
add_tiff("alpha.tif", noise((9, 11, 2), "u1", high=5), photometric="minisblack", extrasamples=["unassalpha"])
add_tiff("palette.tif", noise((9, 11), "u1"), colormap=noise((3, 256), high=65535))
add_tiff(
    "no_data.tif", noise((9, 11), high=9), extratags=[(42113, "s", 0, "3", True), (274, "H", 1, 6, True)]
)
add_tiff("hyperstack.tif", noise((2, 3, 2, 9, 11)), imagej=True, metadata={"axes": "TZCYX"})
add_tiff("truncated.tif", noise(VOLUME), imagej=True, truncate=True, metadata={"axes": "ZYX"})
add_tiff("depth_first.ome.tif", noise((5, 2, 9, 11)), compression="zlib", metadata={"axes": "ZTYX"})
add_tiff("bilevel.tif", noise((9, 11), high=2).astype(bool))
SOURCES |= {
    "slide.tif": slide,
    "pages.tif": pages,
    "sparse.tif": sparse,
    "frames.dcm": rescaled_frames,
    "volumes.dcm": two_volumes,
}
SOURCES["picture.png"] = lambda path: iio.imwrite(path, noise((9, 11, 4), "u1"))
if VIDEO := ["a.mkv"] * bool(find_spec("av")):
    SOURCES["grey.mkv"] = video(noise((4, 16, 18)))
    SOURCES["colour_at_the_end.avi"] = video(with_last(np.stack([GREY] * 3), 255))
if STORE := ["a.zarr"] * bool(find_spec("zarr")):
    SOURCES["old.zarr"] = lambda path: store(path, noise((2, 1, *VOLUME)), "0.4", chunks=(1, 1, 2, 4, 4))
    SOURCES["new.ome.zarr"] = lambda path: store(path, with_last(noise((3, 9, 11), "f8"), 0.1), axes="cyx")
HELD_WHOLE = {"text.nrrd", "bilevel.tif", "frames.dcm", "volumes.dcm", "picture.png"}


@pytest.fixture(params=SOURCES)
def source(request, tmp_path, monkeypatch):
    monkeypatch.setattr(boxes, "SLAB_SAMPLES", 60)
    SOURCES[request.param](tmp_path / request.param)
    return tmp_path / request.param


def shuffled_boxes(shape):
    places = list(boxes.tiles(shape, [length // 2 + 1 for length in shape]))
    return [places[at] for at in np.random.default_rng(0).permutation(len(places))]


def changed(pixels):
    return pixels * np.float32(0.75) + np.float32(1.3)


def by_boxes(source, target, scratch, **how):
    with formats.open_regions(source, scratch=scratch, **how) as regions, opened(target) as streams:
        writer, written = formats.RegionWriter(target, MADE_BY, streams, scratch), {}
        for at in shuffled_boxes(regions.header.shape):
            scan = regions.read(at)
            written[tuple((part.start, part.stop) for part in at)] = writer.add(
                at, scan, changed(scan.pixels)
            )
        writer.finish()
    return written, writer.notes


@pytest.mark.parametrize("on_disk", [True, False])
def test_a_box_is_that_part_of_the_whole(source, tmp_path, on_disk):
    whole, header = formats.read(source), formats.probe(source)
    assert formats.can_stream(header) == (source.name not in HELD_WHOLE)
    with formats.open_regions(source, scratch=tmp_path if on_disk else None) as regions:
        assert regions.header == header
        for at in [*shuffled_boxes(header.shape), (slice(None),) * len(header.shape)]:
            box, part = regions.read(at), whole.cut(at)
            for name in ("pixels", "stored", "alpha", "tint"):
                np.testing.assert_array_equal(getattr(box, name), getattr(part, name), strict=True)
            np.testing.assert_array_equal(
                True if box.valid is None else box.valid, True if part.valid is None else part.valid
            )
            for name in ("header", "channel_axis", "eight_bit", "notes", "quantity", "inverted", "tags"):
                assert getattr(box, name) == getattr(whole, name)


def assert_same_output(source, tmp_path, name, encoding, named):
    results, header = [], formats.read(source).header
    for folder in (tmp_path / "whole", tmp_path / "boxes"):
        shutil.rmtree(folder, ignore_errors=True)
        try:
            target = formats.plan_output(header, folder / name, formats.Encoding(**encoding), named=named)
            if folder.name == "whole":
                written, notes = write(
                    target, [(scan, changed(scan.pixels)) for scan in formats.read_parts(source)]
                )
                written = written.reshape(formats.read(source).pixels.shape)
            else:
                parts, notes = by_boxes(source, target, tmp_path)
                for ends, part in () if "noise_map" in encoding else parts.items():
                    np.testing.assert_array_equal(part, written[tuple(slice(*pair) for pair in ends)])
            results.append((files_of(folder), notes))
        except formats.FormatError as error:
            results.append(str(error))
    assert results[0] == results[1], (name, encoding)
    return not isinstance(results[0], str)


def test_every_kind_of_output_has_the_same_bytes(source, tmp_path):
    done = [assert_same_output(source, tmp_path, source.name, each, False) for each in ENCODINGS.values()]
    assert done[0] and (sum(done) >= len(done) - 1 or source.name == "rgba.nii")


def test_every_conversion_has_the_same_bytes(source, tmp_path):
    names = ["a.nii.gz", "a.nrrd", "a.mgz", "a.tif", "a.png", *VIDEO, *STORE]
    assert any([assert_same_output(source, tmp_path, name, {}, True) for name in names])  # noqa: C419
    assert_same_output(source, tmp_path, "a.nrrd", ENCODINGS["rank map"], True)


def test_tiles_stay_and_a_large_output_is_bigtiff(tmp_path, monkeypatch):
    monkeypatch.setattr("denoise_cli.formats.tiff.writing._CLASSIC_BYTES", 1000)
    tifffile.imwrite(
        source := tmp_path / "in.tif", pixels := noise((40, 50)), tile=(16, 32), compression="lzw"
    )
    by_boxes(
        source, formats.plan_output(formats.probe(source), tmp_path / "out.tif", formats.Encoding()), tmp_path
    )
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert (file.is_bigtiff, file.pages[0].tile) == (True, (16, 32))
        np.testing.assert_array_equal(file.asarray(), np.rint(changed(pixels.astype("f4"))))


def test_stated_axes_order_the_boxes(tmp_path):
    tifffile.imwrite(source := tmp_path / "in.tif", pixels := noise((5, 2, 9, 11)))
    with formats.open_regions(source, scratch=None, axes="ZTYX") as regions:
        assert regions.header.axes == ("time", "space", "space", "space")
        np.testing.assert_array_equal(
            regions.read(np.s_[1:, 2:4, :, :]).pixels, pixels.swapaxes(0, 1)[1:, 2:4]
        )


def test_ultrasound_in_colour_is_judged_whole(tmp_path):
    tifffile.imwrite(source := tmp_path / "in.tif", with_last(GREY.copy(), 255))
    assert not formats.can_stream(formats.probe(source), ultrasound=True)
    with formats.open_regions(source, scratch=None, ultrasound=True) as regions:
        np.testing.assert_array_equal(
            regions.read(np.s_[4:, 4:]).valid, formats.read(source, ultrasound=True).valid[4:, 4:]
        )


@pytest.mark.parametrize(
    "name",
    ["volume.nii", "series.nii.gz", "packed.nrrd", "series.mgz", "strips.tif", "tiles.tif", "truncated.tif"],
)
def test_a_file_that_is_cut_short_fails_on_opening(tmp_path, name):
    SOURCES[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(formats.FormatError, match="copy the file again"):
        formats.open_regions(path, scratch=tmp_path)


def test_a_wrong_checksum_fails_on_opening(tmp_path):
    SOURCES["series.nii.gz"](path := tmp_path / "a.nii.gz")
    content = path.read_bytes()
    path.write_bytes(content[:-8] + bytes(4) + content[-4:])
    with pytest.raises(formats.FormatError, match="checksum"):
        formats.open_regions(path, scratch=tmp_path)


def test_the_limit_holds_for_memory_and_free_space_for_scratch(tmp_path, monkeypatch):
    for name in ("volume.nii", "series.nii.gz", "picture.png"):
        SOURCES[name](tmp_path / name)
    packed = tmp_path / "series.nii.gz"
    assert [formats.scratch_needed(formats.probe(path)) for path in (tmp_path / "volume.nii", packed)] == [
        0,
        2 * 3 * 5 * 9 * 11,
    ]
    formats.open_regions(packed, scratch=tmp_path, limit=10).close()
    for path, scratch in ((packed, None), (tmp_path / "picture.png", tmp_path)):
        with pytest.raises(formats.FormatError, match="--max-pixels"):
            formats.open_regions(path, scratch=scratch, limit=10)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=100))
    with pytest.raises(formats.FormatError, match="free some space"):
        formats.open_regions(packed, scratch=tmp_path)


def test_a_missing_box_is_an_error(tmp_path):
    SOURCES["volume.nii"](source := tmp_path / "in.nii")
    target = formats.plan_output(formats.probe(source), tmp_path / "out.nii", formats.Encoding())
    with formats.open_regions(source, scratch=None) as regions, opened(target) as streams:
        writer, scan = (
            formats.RegionWriter(target, MADE_BY, streams, None),
            regions.read(at := np.s_[:2, :, :]),
        )
        writer.add(at, scan, scan.pixels)
        with pytest.raises(formats.FormatError, match="exactly once"):
            writer.finish()


@pytest.mark.parametrize("name", ["in.nii.gz", "in.tif"])
def test_memory_stays_far_under_the_size_of_the_image(tmp_path, monkeypatch, name):
    monkeypatch.setattr(boxes, "SLAB_SAMPLES", 1 << 15)
    monkeypatch.setattr("denoise_cli.formats.volume.voxels._CHUNK", 1 << 16)
    tifffile.imwrite(tmp_path / "in.tif", np.zeros((3000, 3000), "u2"), tile=(128, 128), compression="zlib")
    rewrite(tmp_path / "in.tif", tmp_path / "in.nii.gz")
    target = formats.plan_output(formats.probe(tmp_path / name), tmp_path / "out" / name, formats.Encoding())
    tracemalloc.start()
    with formats.open_regions(tmp_path / name, scratch=tmp_path) as regions, opened(target) as streams:
        writer = formats.RegionWriter(target, MADE_BY, streams, tmp_path)
        for at in boxes.tiles((3000, 3000), (100, 1000)):
            writer.add(at, scan := regions.read(at), scan.pixels + 1)
        writer.finish()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6e6  # The stored values take 18 MB.
    assert (formats.read(target.path).stored == 1).all()
