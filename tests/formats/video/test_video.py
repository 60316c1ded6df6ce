import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
import tifffile

from denoise_cli import formats
from denoise_cli.formats.geometry import display_turn
from tests.formats.helpers import noise, rewrite, shifted, write
from tests.formats.video.helpers import av, played, video

CONTAINERS = ["avi", "mp4", "mov", "mkv"]
GREY, COLOUR = noise((7, 32, 48), np.uint8, high=256), noise((7, 32, 48, 3), np.uint8, high=256)
NTSC = Fraction(30000, 1001)


@pytest.mark.parametrize("suffix", CONTAINERS)
@pytest.mark.parametrize("frames", [GREY, COLOUR], ids=["grey", "colour"])
def test_a_lossy_video_is_written_without_loss_and_with_its_times(tmp_path, suffix, frames):
    source = video(tmp_path / f"a.{suffix}", frames, "libx264", "yuv420p", rate=NTSC)
    scan, (shown, times, _) = formats.read(source), played(source, "rgb24")
    assert scan.header.axes == ("time", "space", "space") and scan.header.time_step == pytest.approx(1 / NTSC)
    assert np.array_equal(scan.pixels, shown if frames is COLOUR else shown[..., 0])
    written = rewrite(source, output := tmp_path / "out" / source.name, shifted, named=False)
    pixels, new_times, stored = played(output, "rgb24" if frames is COLOUR else None)
    assert np.array_equal(pixels, written) and (stored == "gray") == (frames is GREY)
    assert new_times == pytest.approx([at / NTSC for at in range(7)] if suffix == "avi" else times)
    with av.open(str(source)) as before, av.open(str(output)) as after:
        assert after.duration == pytest.approx(before.duration, abs=1000)  # In microseconds.
    assert formats.read_stamp(output) and not formats.read_stamp(source)
    rewrite(source, again := tmp_path / source.name.replace("a.", "b."), shifted)
    assert again.read_bytes() == output.read_bytes()


@pytest.mark.parametrize("suffix", CONTAINERS)
@pytest.mark.parametrize(
    ("given", "stored", "shape", "top"),
    [
        ("gray16le", "gray16le", (), 2**16),
        ("gray12le", "gray12le", (), 2**12),
        ("rgb48le", "gbrp16le", (3,), 2**16),
        ("rgba", "bgra", (4,), 2**8),
        ("rgba64le", "gbrap16le", (4,), 2**16),
    ],
)
def test_deep_samples_and_alpha_keep_their_values(tmp_path, suffix, given, stored, shape, top):
    frames = noise((3, 21, 33, *shape), np.uint8 if top == 256 else np.uint16, high=top)
    source = video(tmp_path / "a.mkv", frames, stored=stored, given=given)
    rewrite(source, output := tmp_path / f"b.{suffix}")
    assert np.array_equal(played(output, given if shape else None)[0], frames)


def test_colour_that_begins_late_is_kept(tmp_path):
    frames = np.concatenate([np.repeat(GREY[:3, ..., None], 3, -1), COLOUR[:2]])
    assert np.array_equal(formats.read(video(tmp_path / "a.mkv", frames, stored="bgr0")).pixels, frames)


@pytest.mark.parametrize("suffix", ["mp4", "mov", "mkv"])
def test_uneven_times_are_kept_or_refused(tmp_path, suffix):
    times = [0, 33, 81, 100, 245, 260, 333]
    source = video(tmp_path / "a.mp4", GREY, times=times)
    assert formats.probe(source).time_step is None
    rewrite(source, output := tmp_path / f"b.{suffix}")
    assert played(output)[1] == pytest.approx(np.divide(times, 1000))


def test_avi_takes_rounded_times_and_dropped_frames_but_no_others(tmp_path):
    rewrite(
        video(tmp_path / "a.mkv", GREY, rate=25, times=[0, 40, 80, 200, 240, 280, 320]), tmp_path / "b.avi"
    )
    rewrite(tmp_path / "b.avi", tmp_path / "c.avi")
    assert played(tmp_path / "c.avi")[1] == pytest.approx([0, 0.04, 0.08, 0.2, 0.24, 0.28, 0.32])
    with pytest.raises(formats.FormatError, match="uneven frame times"):
        rewrite(video(tmp_path / "a.mkv", GREY, times=[0, 33, 81, 100, 245, 260, 333]), tmp_path / "d.avi")


@pytest.mark.parametrize("suffix", ["mp4", "mov", "mkv"])
def test_a_turned_video_stays_turned(tmp_path, suffix):
    clockwise = [0, 1 << 16, 0, -1 << 16, 0, 0, 0, 0, 1 << 30]
    source = video(tmp_path / "a.mp4", GREY, matrix=clockwise)
    assert np.array_equal(display_turn(formats.read(source)).apply(GREY[0]), np.rot90(GREY[0], -1))
    rewrite(source, tmp_path / "b.tif")
    for start in (source, tmp_path / "b.tif"):
        rewrite(start, output := tmp_path / f"c.{suffix}")
        with av.open(str(output)) as container:
            frame = next(container.decode(video=0))
            assert frame.rotation == -90 and np.array_equal(frame.to_ndarray(), GREY[0])
    with pytest.raises(formats.FormatError, match="turned"):
        rewrite(source, tmp_path / "c.avi")


@pytest.mark.parametrize("suffix", CONTAINERS)
def test_the_shape_of_a_pixel_and_the_text_are_kept(tmp_path, suffix):
    text = {"title": "Süd", "comment": "left kidney"}
    source = video(tmp_path / "a.mp4", GREY, "libx264", "yuv420p", aspect=Fraction(4, 3), text=text)
    scan = formats.read(source)
    target = formats.plan_output(scan.header, tmp_path / f"b.{suffix}", formats.Encoding(), named=True)
    notes = write(target, [(scan, scan.pixels)])[1]
    rewrite(target.path, output := tmp_path / f"c.{suffix}")
    with av.open(str(output)) as container:
        kept = {name.lower(): value for name, value in container.metadata.items()}
        assert (kept["title"], kept["comment"]) == ("Süd", f"left kidney; {formats.read_stamp(output)}")
        is_kept = container.streams.video[0].sample_aspect_ratio == Fraction(4, 3)
    assert (
        is_kept == (suffix in ("mp4", "mov")) != any("aspect ratio of 4/3 is lost" in note for note in notes)
    )


def test_sound_is_left_out_with_a_note(tmp_path):
    assert "without sound" in formats.read(video(tmp_path / "a.mkv", GREY, sound=True)).notes[0]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.avi", {}),
        ("a.mkv", {}),
        ("a.mkv", {"live": "1"}),
        ("a.mp4", {}),
        ("a.mp4", {"movflags": "faststart"}),
        ("a.mp4", {"movflags": "frag_keyframe+empty_moov"}),
    ],
)
def test_a_truncated_video_says_so(tmp_path, name, options):
    content = video(path := tmp_path / name, GREY, **options).read_bytes()
    assert np.array_equal(formats.read(path).pixels, GREY)
    for share in (0.3, 0.6, 0.9):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(formats.FormatError, match="the video ends early; copy the file again"):
            formats.probe(path)


@pytest.mark.parametrize("suffix", CONTAINERS)
def test_a_damaged_frame_of_our_own_output_fails(tmp_path, suffix):
    rewrite(video(tmp_path / "a.mkv", GREY), path := tmp_path / f"b.{suffix}")
    content = bytearray(path.read_bytes())
    content[len(content) * 2 // 3] ^= 0xFF
    path.write_bytes(content)
    with pytest.raises(formats.FormatError, match="damaged"):
        formats.read(path)


def test_the_limit_holds_before_decoding(tmp_path, monkeypatch):
    monkeypatch.setattr("denoise_cli.formats.video.reading._decode", None)
    with pytest.raises(formats.FormatError, match="7x32x48 pixels are over the limit"):
        formats.read(video(tmp_path / "a.mkv", GREY), limit=GREY.size - 1)


@pytest.mark.parametrize("shape", [(1, 1), (3, 5), (7, 1, 9)])
def test_a_stack_of_any_size_becomes_a_video_with_its_time_step(tmp_path, shape):
    frames = noise(shape, np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", frames, metadata={"axes": "TYX"[-len(shape) :], "finterval": 2.5})
    rewrite(tmp_path / "a.tif", tmp_path / "b.mp4")
    pixels, times, _ = played(tmp_path / "b.mp4")
    assert np.array_equal(pixels.ravel(), frames.ravel()) and times == [2.5 * at for at in range(len(times))]


def test_what_a_video_cannot_hold_is_refused_or_goes_to_tiff(tmp_path):
    header = formats.probe(video(tmp_path / "a.avi", GREY))
    assert formats.plan_output(header, header.path, formats.Encoding(float32=True)).path.name == "a.tif"
    for pixels, message in (
        (noise((2, 5, 8, 8)), "one axis of frames"),
        (noise((8, 8), "f4"), "whole numbers"),
    ):
        tifffile.imwrite(tmp_path / "b.tif", pixels, photometric="minisblack")
        with pytest.raises(formats.FormatError, match=message):
            rewrite(tmp_path / "b.tif", tmp_path / "c.mkv")


def test_grey_in_a_colour_codec_is_held_once_as_bytes_and_once_as_floats(tmp_path):
    frames = np.zeros((60, 128, 128), np.uint8)
    formats.read(path := video(tmp_path / "a.mp4", frames, "mpeg4", "yuv420p"))
    tracemalloc.start()
    scan = formats.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5.5 * frames.size
    target = formats.plan_output(scan.header, tmp_path / "b.mp4", formats.Encoding())
    assert np.array_equal(write(target, [(scan, scan.pixels)])[0], frames)
