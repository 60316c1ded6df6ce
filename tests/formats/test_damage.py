"""Files that are cut short, corrupted or that claim too much get a `FormatError`, and nothing else."""

import bz2
import gzip
import logging
import struct
import subprocess
import sys
import warnings
import zlib
from importlib.util import find_spec

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from PIL import Image
from pydicom import uid

from denoise_cli import formats
from denoise_cli.formats.registry import FORMATS
from tests.formats.helpers import dataset, dicom, enhanced, noise, rewrite, save, shifted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = [
    "a.dcm",
    "frames.dcm",
    "rle.dcm",
    "deflated.dcm",
    "a.nii",
    "a.nii.gz",
    "a.nrrd",
    "raw.nrrd",
    "a.mgz",
    "a.webp",
    "a.pgm",
    "a.tif",
    "a.png",
    "a.jpg",
    "a.bmp",
    *(VIDEOS := ["a.avi", "a.mkv", "a.mov", "a.mp4"] if find_spec("av") else []),
]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder, pixels = tmp_path_factory.mktemp("sound"), noise((4, 16, 16), np.uint8)
    dicom(folder / "a.dcm", pixels[0], RescaleSlope=2, RescaleIntercept=-5, Modality="CT")
    enhanced(folder / "frames.dcm", pixels, [0, 1, 0, 1])
    save(dataset(pixels), folder / "deflated.dcm", uid.DeflatedExplicitVRLittleEndian)
    data = dataset(pixels)
    data.compress(uid.RLELossless, generate_instance_uid=False)
    save(data, folder / "rle.dcm")
    for name in ("a.nii", "a.nii.gz"):
        nibabel.Nifti1Image(pixels.reshape(16, 16, 2, 2), np.eye(4)).to_filename(folder / name)
    nrrd.write(str(folder / "a.nrrd"), pixels)
    nrrd.write(str(folder / "raw.nrrd"), pixels, {"encoding": "raw"})
    nibabel.MGHImage(pixels, np.eye(4)).to_filename(folder / "a.mgz")
    pages = [Image.fromarray(page) for page in pixels]
    pages[0].save(folder / "a.tif", save_all=True, append_images=pages[1:], dpi=(72, 72))
    for name in ("a.png", "a.jpg", "a.bmp", "a.webp", "a.pgm"):
        pages[0].save(folder / name)
    for name in VIDEOS:
        rewrite(folder / "a.tif", folder / name)
    return folder


@pytest.mark.parametrize("name", NAMES)
def test_a_file_cut_anywhere_fails_and_is_not_skipped(sound, tmp_path, name):
    content = (sound / name).read_bytes()
    for length in np.linspace(0, len(content) - 20, 60, dtype=int):
        (tmp_path / name).write_bytes(content[:length])
        with pytest.raises(formats.FormatError) as caught:
            list(formats.read_parts(tmp_path / name))
        assert not isinstance(caught.value, formats.NotAnImage), length
        assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("name", "skipped"), [("IM0001", False), ("CT.1.2.3", False), ("done.txt", True)])
def test_an_empty_file_fails_if_it_may_be_a_scan(tmp_path, name, skipped):
    (tmp_path / name).touch()
    with pytest.raises(formats.FormatError, match="empty") as caught:
        formats.probe(tmp_path / name)
    assert isinstance(caught.value, formats.NotAnImage) == skipped


@pytest.mark.parametrize("name", NAMES)
def test_a_corrupted_file_is_refused_or_rewritten_in_silence(sound, tmp_path, capfd, name):
    random, content = np.random.default_rng(0), (sound / name).read_bytes()
    for _ in range(40):
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[random.integers(min(len(content), 900), size=2)] = random.integers(256, size=2)
        (tmp_path / name).write_bytes(damaged)
        try:
            list(formats.read_parts(tmp_path / name, limit=10**6))
            rewrite(tmp_path / name, tmp_path / "out" / name, shifted, named=False)
        except formats.FormatError:
            continue
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", NAMES)
def test_the_limit_can_be_lowered_and_raised(sound, name):
    size = formats.read(sound / name).stored.size
    assert formats.read(sound / name, limit=size).stored.size == size
    with pytest.raises(formats.FormatError, match="--max-pixels"):
        formats.read(sound / name, limit=size - 1)


@pytest.mark.parametrize("name", NAMES)
def test_reading_and_writing_leave_warnings_and_loggers_as_they_were(sound, tmp_path, name):
    def settings():
        loggers = map(logging.getLogger, ("pydicom", "nibabel", "imagecodecs", "tifffile"))
        return [*warnings.filters], [
            (log.level, log.propagate, *log.handlers, *log.filters) for log in loggers
        ]

    for format in FORMATS.values():
        format.load()
    before = settings()
    rewrite(sound / name, tmp_path / name, shifted, named=False)
    assert settings() == before


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_a_header_that_claims_too_much_is_refused_under_a_memory_cap(sound, tmp_path):
    dicom(tmp_path / "a.dcm", noise((4, 4)), Rows=60000, Columns=60000)
    dicom(tmp_path / "frames.dcm", noise((4, 4)), NumberOfFrames=2_000_000_000)
    for name, offset, claim in [
        ("a.nii", 42, struct.pack("<3h", 30000, 30000, 30000)),
        ("a.bmp", 18, struct.pack("<2i", 60000, 60000)),
        ("a.jpg", (sound / "a.jpg").read_bytes().index(b"\xff\xc0") + 5, struct.pack(">2H", 60000, 60000)),
        (
            "a.png",
            12,
            (chunk := b"IHDR" + struct.pack(">IIB4x", 10**6, 10**6, 8)) + zlib.crc32(chunk).to_bytes(4),
        ),
    ]:
        content = (sound / name).read_bytes()
        (tmp_path / name).write_bytes(content[:offset] + claim + content[offset + len(claim) :])
    tifffile.imwrite(tmp_path / "a.tif", noise((4, 4)), metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(10**6)
    script = """if True:
        import pathlib, resource, sys, imagecodecs, nibabel, pydicom, tifffile, PIL.Image
        from denoise_cli import formats
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, used + 2**27))
        for path in pathlib.Path(sys.argv[1]).iterdir():
            try:
                list(formats.read_parts(path))
            except formats.FormatError as error:
                print(error)
    """
    lines = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True).splitlines()
    assert ["over the limit" in line for line in lines] == [True] * 7


def test_uncompressed_dicom_loads_no_other_format(sound, tmp_path):
    script = """if True:
        import io, pathlib, sys
        from denoise_cli import formats
        scan = formats.read(pathlib.Path(sys.argv[1]))
        target = formats.plan_output(scan.header, pathlib.Path("out"), formats.Encoding())
        formats.Writer(target, formats.Provenance("auto"), {target.path: io.BytesIO()}).add(scan, scan.pixels)
        print(*{"nibabel", "tifffile", "imagecodecs", "scipy", "numba"} & set(sys.modules))
    """
    assert subprocess.check_output([sys.executable, "-c", script, sound / "a.dcm"], text=True) == "\n"


def packed(folder, name, voxels):
    """Write a compressed file, and return it with the file that holds its compressed voxels."""
    path = folder / name
    if name.endswith(("nrrd", "nhdr")):
        nrrd.write(str(path), voxels, {"encoding": "bzip2" if "bz" in name else "gzip"})
    elif name.endswith("tif"):
        tifffile.imwrite(path, voxels.reshape(8, 60, -1), compression=path.stem)
    elif name.endswith("png"):
        Image.fromarray(voxels.reshape(160, -1).astype(np.uint16)).save(path)
    elif name.endswith("dcm"):
        content = save(dataset(voxels), path, uid.DeflatedExplicitVRLittleEndian).read_bytes()
        start = 144 + int.from_bytes(content[140:144], "little")
        path.write_bytes(content[:start] + gzip.compress(zlib.decompress(content[start:], -15))[10:])
    else:
        nibabel.save(nibabel.Nifti1Image(voxels, np.eye(4)), path)
    return path, formats.probe(path).data_file or path


CHECKED = ["a.nii.gz", "a.hdr.gz", "a.mgz", "a.nrrd", "a.nhdr", "bz.nrrd", "zlib.tif", "a.png", "a.dcm"]


@pytest.mark.parametrize("name", CHECKED)
def test_a_zeroed_sector_or_a_flipped_bit_never_gives_other_voxels(tmp_path, name):
    path, holder = packed(tmp_path, name, noise((20, 24, 20, 2), np.int16, 450, 550))
    content, voxels = holder.read_bytes(), formats.read(path).pixels
    refused = 0
    for at in range(2048, len(content) - 4096, 1024):
        for patch in (bytes(512), bytes([content[at] ^ 4])):
            holder.write_bytes(content[:at] + patch + content[at + len(patch) :])
            try:
                parts = [scan.pixels for scan in formats.read_parts(path)]
            except formats.FormatError:
                refused += 1
            else:
                np.testing.assert_array_equal(np.reshape(parts, voxels.shape), voxels)
    assert refused > 10


@pytest.mark.parametrize("into", [0, 30])
def test_a_blank_sector_in_a_tiffs_directory_does_not_shorten_the_stack(tmp_path, into):
    tifffile.imwrite(path := tmp_path / "a.tif", noise((6, 32, 32)), compression="zlib", metadata=None)
    with tifffile.TiffFile(path) as file:
        start = file.pages[3].offset + into
    with path.open("r+b") as file:
        file.seek(start)
        file.write(bytes(512))
    with pytest.raises(formats.FormatError, match=r"list of pages|damaged"):
        formats.read(path)


def test_a_tiff_with_fewer_pages_than_its_description_states_says_so(tmp_path):
    options = {"metadata": None, "description": '{"shape": [6, 32, 32]}', "compression": "zlib"}
    tifffile.imwrite(path := tmp_path / "a.tif", noise((2, 32, 32)), **options)
    assert "6x32x32, more than it holds" in formats.read(path).notes[0]


def test_the_checksum_of_a_compressed_header_is_verified(tmp_path):
    image = nibabel.Nifti1Pair(noise((4, 4, 4)), np.eye(4))
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(6, bytes(range(200)) * 2))
    image.to_filename(path := tmp_path / "a.hdr.gz")
    content = gzip.compress(gzip.decompress(path.read_bytes()) + bytes(2**16))
    path.write_bytes(content[:-8] + bytes(4) + content[-4:])
    with pytest.raises(formats.FormatError, match="checksum"):
        formats.probe(path)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mgz", "a.nrrd", "bz.nrrd"])
def test_bytes_after_a_whole_stream_are_no_damage(tmp_path, name):
    path, _ = packed(tmp_path, name, voxels := noise((4, 5, 6), np.int16))
    path.write_bytes(path.read_bytes() + b"\nmore")
    np.testing.assert_array_equal(formats.read(path).pixels, voxels.T)


def png_with(path, kind, change, *, resealed):
    content = path.read_bytes()
    start = content.index(kind)
    end = start + 4 + int.from_bytes(content[start - 4 : start])
    body = change(content[start + 4 : end])
    seal = zlib.crc32(kind + body).to_bytes(4) if resealed else content[end : end + 4]
    path.write_bytes(content[: start - 4] + len(body).to_bytes(4) + kind + body + seal + content[end + 4 :])
    return path


def test_both_checksums_of_a_png_are_verified(tmp_path):
    Image.fromarray(noise((16, 16), np.uint8)).save(path := tmp_path / "a.png", dpi=(72, 72))
    scan = formats.read(png_with(path, b"pHYs", lambda body: b"\1" + body[1:], resealed=False))
    assert scan.spacing is None and scan.notes == ("its pHYs chunk fails its checksum, and is dropped",)
    with pytest.raises(formats.FormatError, match="damaged"):
        formats.read(png_with(path, b"IDAT", lambda body: body[:-4] + bytes(4), resealed=True))


def test_a_png_that_unpacks_to_more_than_its_rows_is_verified_to_its_end(tmp_path):
    Image.fromarray(noise((16, 16), np.uint8)).save(path := tmp_path / "a.png")
    png_with(
        path, b"IDAT", lambda body: zlib.compress(zlib.decompress(body) * 9)[:-4] + bytes(4), resealed=True
    )
    with pytest.raises(formats.FormatError, match="damaged"):
        formats.read(path)


def test_an_mgz_over_the_limit_is_refused_before_its_voxels_are_unpacked(tmp_path):
    path, _ = packed(tmp_path, "a.mgz", noise((64, 64, 64), np.int16))
    path.write_bytes(path.read_bytes()[:-1000])  # Unpacking it would find this.
    assert formats.probe(path, limit=1000).shape == (64, 64, 64)
    with pytest.raises(formats.FormatError, match="over the limit"):
        formats.read(path, limit=1000)


@pytest.mark.parametrize("skip", [0, -1, 2**26])
@pytest.mark.parametrize("codec", [gzip, bz2])
def test_what_unpacks_beside_the_voxels_is_held_to_the_limit(tmp_path, skip, codec):
    fields = f"type: uchar\ndimension: 2\nsizes: 4 4\nencoding: {codec.__name__}\nbyte skip: {skip}"
    (tmp_path / "a.nrrd").write_bytes(f"NRRD0004\n{fields}\n\n".encode() + codec.compress(bytes(2**20)) * 65)
    with pytest.raises(formats.FormatError, match="far more than its header states"):
        formats.read(tmp_path / "a.nrrd", limit=1000)


def test_a_tile_over_the_limit_is_refused(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", noise((16, 16)), tile=(16, 16), compression="zlib")
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("TileWidth", "TileLength"):
            file.pages[0].tags[tag].overwrite(2**15)
    with pytest.raises(formats.FormatError, match="over the limit"):
        formats.read(path)


@pytest.mark.parametrize(
    ("sop_class", "bits", "skipped"),
    [
        ("1.3.46.670589.11.0.0.12.2", 16, True),
        (uid.RawDataStorage, 16, True),
        ("1.2.3.99", None, True),
        ("1.2.3.99", 16, False),
        (uid.MRImageStorage, None, False),
    ],
)
def test_an_object_that_never_had_pixels_is_not_called_damaged(tmp_path, sop_class, bits, skipped):
    path = dicom(tmp_path / "a", noise((4, 4)), SOPClassUID=sop_class, PixelData=None, BitsAllocated=bits)
    with pytest.raises(formats.FormatError) as caught:
        formats.probe(path)
    assert isinstance(caught.value, formats.NotAnImage) == skipped


@pytest.mark.parametrize(
    "content",
    [
        b'\xef\xbb\xbf{"Units": "rad"}',
        b'{"Units": "rad", "a": "\xb5\t"}',
        '{"Units": "rad"}'.encode("utf-16"),
    ],
)
def test_a_sidecar_in_another_encoding_is_read(tmp_path, content):
    path, _ = packed(tmp_path, "a.nii.gz", noise((4, 4, 4)))
    (tmp_path / "a.json").write_bytes(content)
    assert formats.read(path).quantity == "phase"
    (tmp_path / "a.json").write_bytes(content[:-2])
    with pytest.raises(formats.FormatError, match=r"a\.json is not valid JSON"):
        formats.read(path)
