import gzip
import struct

import nibabel
import nrrd
import numpy as np
import pytest

from denoise_cli import formats
from tests.formats.helpers import MADE_BY, noise, rewrite, write

# Oblique, with its axes out of order. RAS, as NiBabel's are.
AFFINE = np.array([[0, -1.6, 1.8, 10], [1.5, 0, 0, -20], [0, 1.2, 2.4, 30], [0, 0, 0, 1]])
LPS = np.diag([-1, -1, 1, 1])
NONE = [np.nan] * 3


def save(path, voxels, **fields):
    if path.suffix in (".nrrd", ".nhdr"):
        directions = [*(LPS @ AFFINE)[:3, :3].T, *[NONE] * (voxels.ndim - 3)]
        place = {"space directions": np.array(directions), "space origin": (LPS @ AFFINE)[:3, 3]}
        nrrd.write(str(path), voxels, {"space": "left-posterior-superior", **place, **fields})
    else:
        kind = nibabel.Nifti1Image if ".nii" in path.name else nibabel.MGHImage
        kind(voxels, AFFINE).to_filename(path)
    return path


def load(path):
    """The voxels and the affine, by other code than ours."""
    if path.suffix not in (".nrrd", ".nhdr"):
        return np.asarray(nibabel.load(path).dataobj), nibabel.load(path).affine
    voxels, fields = nrrd.read(str(path))
    assert fields["space"] == "left-posterior-superior"
    place = np.transpose([*fields["space directions"][:3], fields["space origin"]])
    return voxels, LPS @ np.vstack([place, [0, 0, 0, 1]])


@pytest.mark.parametrize("sizes", [(4, 5, 6), (4, 5, 1), (4, 5, 6, 3), (4, 5, 1, 3)])
@pytest.mark.parametrize("source", ["a.nii", "a.nrrd", "a.nhdr", "a.mgz"])
@pytest.mark.parametrize("name", ["b.nii.gz", "b.nrrd", "b.nhdr", "b.mgh", "b.mgz"])
def test_every_voxel_keeps_its_value_and_place(tmp_path, sizes, source, name):
    voxels = noise(sizes, np.int16, low=-200)
    rewrite(save(tmp_path / source, voxels), tmp_path / name)
    written, affine = load(tmp_path / name)
    np.testing.assert_array_equal(written, voxels)
    assert written.dtype.name == "int16"
    np.testing.assert_allclose(affine, AFFINE, atol=1e-5)
    assert formats.read_stamp(tmp_path / name) == MADE_BY.stamp


@pytest.mark.parametrize(("space", "signs"), [("RAS", (1, 1, 1)), ("left-anterior-superior", (-1, 1, 1))])
def test_other_spaces_and_units_of_nrrd(tmp_path, space, signs):
    place = 1000 * np.diag(signs) @ AFFINE[:3]
    fields = {"space directions": place[:, :3].T, "space origin": place[:, 3], "space units": ["um"] * 3}
    rewrite(save(tmp_path / "a.nrrd", noise((3, 4, 5)), space=space, **fields), tmp_path / "b.nii")
    np.testing.assert_allclose(load(tmp_path / "b.nii")[1], AFFINE, atol=1e-5)


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
def test_each_encoding_of_nrrd(tmp_path, name, encoding):
    voxels = noise((3, 4, 5), ">i2")
    rewrite(save(tmp_path / name, voxels, encoding=encoding), tmp_path / "out" / name, lambda x: x + 1)
    np.testing.assert_array_equal(load(tmp_path / "out" / name)[0], voxels + 1)


def test_the_lines_of_a_nrrd_header_stay_except_those_that_are_stale(tmp_path):
    kept = ["# Zoë's scan", "dimension: 2", "sizes: 3 2", "spacings: 0.5 2", "a:b:=µ: c", "type:=mine"]
    stale = ["type: uchar", "encoding: raw", "min: 0", "max: 5", "line skip: 1", "byte skip: 2"]
    text = "\r\n".join(["NRRD0004", *kept, *stale, "", "skipped", ".."])
    (tmp_path / "a.nrrd").write_bytes(text.encode() + bytes(range(6)))
    assert formats.probe(tmp_path / "a.nrrd").spacing == (2, 0.5)
    rewrite(tmp_path / "a.nrrd", tmp_path / "b.nrrd")
    rewrite(tmp_path / "b.nrrd", tmp_path / "c.nrrd")
    header, voxels = (tmp_path / "c.nrrd").read_bytes().split(b"\n\n")
    assert header.decode().split("\n")[4:] == [*kept, f"denoise-cli:={MADE_BY.stamp}"]
    assert voxels == bytes(range(6))


def test_interleaved_diffusion_volumes_keep_their_layout_and_convert_with_their_gradients(tmp_path):
    voxels = noise((3, 4, 5, 6), np.int16)
    fields = {
        "space directions": np.array([NONE, *np.eye(3)]),
        "kinds": ["vector", "space", "space", "space"],
        "measurement frame": np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
        "modality": "DWMRI",
        "DWMRI_b-value": "1000",
        **{f"DWMRI_gradient_000{at}": text for at, text in enumerate(["0 0 0", "1 0 0", "0 0.5 0"])},
    }
    header = formats.probe(path := save(tmp_path / "a.nrrd", voxels, **fields))
    assert (header.shape, header.axes[0], header.content) == ((3, 6, 5, 4), "diffusion", None)
    rewrite(path, tmp_path / "b.nrrd", lambda pixels: pixels + 1)
    np.testing.assert_array_equal(nrrd.read(str(tmp_path / "b.nrrd"))[0], voxels + 1)
    rewrite(path, tmp_path / "c.nii")
    np.testing.assert_array_equal(load(tmp_path / "c.nii")[0], np.moveaxis(voxels, 0, -1))
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "c.bval"), [0, 1000, 250])
    # The frame's first vector is +y and its second -x, which FSL reverses for right-handed voxels.
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "c.bvec").T, [[0, 0, 0], [0, 1, 0], [1, 0, 0]])
    with pytest.raises(formats.FormatError, match="--max-pixels"):
        next(formats.read_parts(path, limit=voxels.size - 1))


@pytest.mark.parametrize(
    ("length", "dtype", "channels", "skipped"),
    [(3, "u1", 3, False), (3, "f4", 1, True), (17, "i2", 1, False)],
)
def test_itks_vector_is_colour_a_field_or_a_series(tmp_path, length, dtype, channels, skipped):
    nrrd.write(
        str(tmp_path / "a.nrrd"), noise((length, 4, 5), dtype), {"kinds": ["vector", "domain", "domain"]}
    )
    header = formats.probe(tmp_path / "a.nrrd")
    assert (header.channels, bool(header.content)) == (channels, skipped)


def test_colour_in_nrrd(tmp_path):
    samples = noise((4, 5, 6), np.uint8, low=1)
    nrrd.write(str(tmp_path / "a.nrrd"), samples, {"kinds": ["RGBA-color", "domain", "domain"]})
    np.testing.assert_array_equal(formats.read(tmp_path / "a.nrrd").pixels, samples.T[..., :3])
    rewrite(tmp_path / "a.nrrd", tmp_path / "b.png")
    rewrite(tmp_path / "b.png", tmp_path / "c.nrrd")
    np.testing.assert_array_equal(nrrd.read(str(tmp_path / "c.nrrd"))[0], samples)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("gone.raw", "missing"), ("../a.raw", "outside"), ("s%03d.raw 1 9 1", "several files")],
)
def test_a_detached_header_needs_one_data_file_in_its_folder(tmp_path, name, cause):
    text = f"NRRD0004\ntype: uchar\ndimension: 2\nsizes: 2 2\nencoding: raw\ndata file: {name}\n"
    (tmp_path / "a.nhdr").write_text(text)
    with pytest.raises(formats.FormatError, match=cause):
        formats.read(tmp_path / "a.nhdr")


@pytest.mark.parametrize("name", ["b.nrrd", "b.mgz"])
def test_scaled_values_and_the_time_step_survive_a_conversion_and_back(tmp_path, name):
    image = nibabel.Nifti1Image(noise((3, 4, 5, 2)), AFFINE)
    image.header.set_slope_inter(0.5, -7)
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 800
    image.to_filename(tmp_path / "a.nii")
    rewrite(tmp_path / "a.nii", tmp_path / name)
    rewrite(tmp_path / name, tmp_path / "c.nii")
    back = nibabel.load(tmp_path / "c.nii")
    np.testing.assert_array_equal(back.get_fdata(), noise((3, 4, 5, 2)) / 2 - 7)
    assert back.header.get_zooms()[3] == pytest.approx(0.8) and back.header.get_xyzt_units()[1] == "sec"


@pytest.mark.parametrize(("source", "stored"), [("u2", "int32"), ("i1", "int16"), ("f8", "float32")])
def test_mgh_takes_the_narrowest_type_that_it_has(tmp_path, source, stored):
    rewrite(save(tmp_path / "a.nii", noise((3, 4, 5), source, high=100)), tmp_path / "b.mgz")
    expected = noise((3, 4, 5), np.dtype(stored).newbyteorder(">"), high=100)
    np.testing.assert_array_equal(load(tmp_path / "b.mgz")[0], expected, strict=True)


def tag(code, body):
    return struct.pack(">iq", code, len(body)) + body


def test_mgh_keeps_its_parameters_and_tags(tmp_path):
    plain = save(tmp_path / "a.mgh", noise((3, 4, 5), np.uint8)).read_bytes()[:-20]
    content = plain + struct.pack(">5f", 2300, 0.15, 3, 900, 256) + tag(31, b"t.xfm\0") + tag(3, b"convert\0")
    (tmp_path / "a.mgh").write_bytes(content)
    rewrite(tmp_path / "a.mgh", tmp_path / "b.mgz")
    rewrite(tmp_path / "b.mgz", tmp_path / "c.mgz")
    stamp = tag(3, MADE_BY.stamp.encode() + b"\0")
    assert gzip.decompress((tmp_path / "c.mgz").read_bytes()) == content + stamp


@pytest.mark.parametrize(("version", "ending"), [(0x101, b""), (1, struct.pack(">2i", 1, -2))])
def test_an_intent_or_a_colour_table_marks_labels_in_mgh(tmp_path, version, ending):
    plain = save(tmp_path / "a.mgh", noise((3, 4, 5), np.uint8)).read_bytes()
    (tmp_path / "a.mgh").write_bytes(version.to_bytes(4) + plain[4:] + ending)
    with pytest.raises(formats.NotAnImage, match="label map"):
        formats.probe(tmp_path / "a.mgh")


FIELDS = """type: short
dimension: 3
space: right-anterior-superior
sizes: 2 3 4
space directions: (2,0,0) (0,2,0) (0,0,3)
space origin: (10,20,30)
endian: little
encoding: raw
"""
VOXELS = noise((4, 3, 2), "<i2")
TEXT = [str(value).encode() for value in VOXELS.ravel()]
# Each is read by ITK: a part of the header, what takes its place, and the data if they are not raw.
SPELLINGS = [
    ("space:", "Space:", None),
    ("space directions", "SPACEDIRECTIONS", None),
    ("space origin", "spaceorigin", None),
    ("right-anterior-superior", "Right Anterior Superior", None),
    ("right-anterior-superior", "RightAnteriorSuperior", None),
    ("(2,0,0) (0,2,0) ", "( 2, 0, 0 )\t(0 ,2,0)", None),
    ("(10,20,30)", " (10, 20, 30) ", None),
    ("short", "Signed Short", None),
    ("raw", 'raw\nlabels: "it\'s" "a \\"b" "c"\nnumber: many\ncontent: a: b', None),
    ("raw", "raw\nByteSkip: 2\nLine Skip: 1", b"a\n.." + VOXELS.tobytes()),
    ("raw", "GZ\nbyteskip: -1", gzip.compress(bytes(352) + VOXELS.tobytes(), mtime=0)),
    ("raw", "hex", VOXELS.tobytes().hex("\n", 8).encode()),
    ("endian: little\nencoding: raw", "encoding: ASCII", b" , ".join(TEXT) + b" end"),
    ("raw", "txt\nline skip: 1", b"7 7\n" + b"\n".join(TEXT)),
]


@pytest.mark.parametrize(("usual", "spelling", "data"), SPELLINGS)
def test_the_headers_that_itk_reads(tmp_path, usual, spelling, data):
    header = f"NRRD0005\n{FIELDS.replace(usual, spelling)}\n"
    (tmp_path / "a.nrrd").write_bytes(header.encode() + (data or VOXELS.tobytes()))
    rewrite(tmp_path / "a.nrrd", tmp_path / "b.nrrd")
    rewrite(tmp_path / "b.nrrd", tmp_path / "c.nii")
    voxels, affine = load(tmp_path / "c.nii")
    np.testing.assert_array_equal(voxels, VOXELS.T)
    np.testing.assert_array_equal(affine[:3], [[2, 0, 0, 10], [0, 2, 0, 20], [0, 0, 3, 30]])


def converted_diffusion(folder, keys):
    fields = {"modality": "DWMRI", "DWMRI_b-value": "1000", "space": "LPS"}
    fields |= {"space directions": np.array([*np.eye(3), NONE])}
    path = save(
        folder / "a.nrrd", noise((2, 2, 2, 4)), **fields, **{f"DWMRI_{k}": v for k, v in keys.items()}
    )
    target = formats.plan_output(formats.probe(path), folder / "b.nii", formats.Encoding(), named=True)
    return "; ".join(write(target, [(scan, scan.pixels) for scan in formats.read_parts(path)])[1])


def test_b_matrices_give_a_gradient_table(tmp_path):
    matrices = {"0000": "0 0 0 0 0 0", "0002": "0.72 0.96 0 1.28 0 0", "0003": "0 0 0 0 0 1"}
    notes = converted_diffusion(
        tmp_path, {f"B-matrix_{n}": m for n, m in matrices.items()} | {"NEX_0000": "2"}
    )
    np.testing.assert_allclose(np.loadtxt(tmp_path / "b.bval"), [0, 0, 1000, 500])
    np.testing.assert_allclose(np.loadtxt(tmp_path / "b.bvec").T[2:], [[-0.6, 0.8, 0], [0, 0, 1]])
    assert "signs are arbitrary" in notes


@pytest.mark.parametrize("keys", [{}, {"gradient_0000": "0 0 0", "gradient_0001": "1 0 0"}])
def test_a_table_that_leaves_out_volumes_is_not_guessed(tmp_path, keys):
    assert "no .bval or .bvec" in converted_diffusion(tmp_path, keys) and not list(tmp_path.glob("*.bv*"))
