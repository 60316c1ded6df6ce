"""The axes of multi-frame images."""

import itertools
import struct

import nibabel
import numpy as np
import pydicom
import pytest

from denoise_cli import formats
from tests.formats.helpers import dataset, dicom, enhanced, item, noise, rewrite, save

PLANE, VOLUME = ("space",) * 2, ("space",) * 3


def nuclear(path, vectors, places, **attributes):
    """Each frame's pixels are its indices, as digits."""
    pixels = np.uint16([np.full((4, 5), int("".join(map(str, place)))) for place in places])
    indices = dict(zip(vectors, map(list, zip(*places, strict=True)), strict=True))
    usual = {"Modality": "NM", "ImagePositionPatient": None, "ImageOrientationPatient": None}
    return dicom(path, pixels, FrameIncrementPointer=vectors, **usual, **indices, **attributes)


def grid(*lengths):
    return list(itertools.product(*(range(1, length + 1) for length in lengths)))


@pytest.mark.parametrize(
    ("vectors", "places", "axes", "expected"),
    [
        (
            ["RRIntervalVector", "TimeSlotVector", "SliceVector"],
            grid(1, 2, 2),
            ("time", *VOLUME),
            [[111, 112], [121, 122]],
        ),
        (["SliceVector", "TimeSlotVector"], grid(2, 3), ("time", *VOLUME), [[11, 21], [12, 22], [13, 23]]),
        (
            ["EnergyWindowVector", "TimeSlotVector", "SliceVector"],
            grid(2, 2, 2),
            ("channel", "time", *VOLUME),
            [[[111, 112], [121, 122]], [[211, 212], [221, 222]]],
        ),
        (
            ["EnergyWindowVector", "DetectorVector"],
            grid(2, 2),
            ("channel", "stack", *PLANE),
            [[11, 12], [21, 22]],
        ),
        (["PhaseVector", "TimeSliceVector"], [(1, 1), (1, 2), (2, 1)], ("time", *PLANE), [11, 12, 21]),
        (["TimeSlotVector", "SliceVector"], [(1, 1), (1, 2), (2, 1)], ("stack", *PLANE), [11, 12, 21]),
    ],
)
def test_nuclear_frames_follow_every_vector_and_go_back_in_place(tmp_path, vectors, places, axes, expected):
    path = nuclear(tmp_path / "in", vectors, places)
    scan = formats.read(path)
    assert (scan.axes, scan.pixels[..., 0, 0].tolist()) == (axes, expected)
    rewrite(path, tmp_path / "out.dcm", lambda pixels: pixels + 1)
    before, after = (pydicom.dcmread(each).pixel_array for each in (path, tmp_path / "out.dcm"))
    np.testing.assert_array_equal(after, before + 1)


def test_a_nuclear_reconstruction_is_placed_by_its_detector_and_its_signed_step(tmp_path):
    detector = item(ImagePositionPatient=[1, 2, 3], ImageOrientationPatient=[1, 0, 0, 0, 1, 0])
    placed = {"DetectorInformationSequence": [detector], "SpacingBetweenSlices": -4}
    header = formats.probe(nuclear(tmp_path / "in", ["SliceVector"], grid(3), **placed))
    assert (header.geometry.origin, header.geometry.along_z, header.spacing[0]) == ((1, 2, 3), (0, 0, -4), 4)


def test_one_slice_in_time_keeps_its_place_and_its_repetition_time(tmp_path):
    shared = item(
        PlanePositionSequence=[item(ImagePositionPatient=[0, 0, 40])],
        MRTimingAndRelatedParametersSequence=[item(RepetitionTime=2500)],
    )
    each = [item(FrameContentSequence=[item(TemporalPositionIndex=time)]) for time in (2, 3, 1)]
    groups = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": each}
    pixels = noise((3, 4, 5))
    rewrite(dicom(tmp_path / "in", pixels, VolumetricProperties="VOLUME", **groups), tmp_path / "out.nii")
    image = nibabel.load(tmp_path / "out.nii")
    np.testing.assert_array_equal(image.dataobj, pixels[[2, 0, 1], np.newaxis].T)
    assert (image.affine[2, 3], image.header["pixdim"][4], image.header.get_xyzt_units()[1]) == (
        40,
        2.5,
        "sec",
    )


def test_frames_with_no_position_are_stacked_by_their_numbers(tmp_path):
    contents = [item(InStackPositionNumber=at, TemporalPositionIndex=time) for at, time in grid(3, 2)]
    each = [item(FrameContentSequence=[content]) for content in contents]
    groups = {"PerFrameFunctionalGroupsSequence": each, "ImagePositionPatient": None}
    header = formats.probe(dicom(tmp_path / "in", noise((6, 4, 5)), VolumetricProperties="VOLUME", **groups))
    assert (header.shape, header.axes) == ((2, 3, 4, 5), ("time", *VOLUME))


@pytest.mark.parametrize(("stacks", "axes"), [("1212", ("stack", *PLANE)), ("1122", VOLUME)])
def test_stacks_that_alternate_are_not_one_volume(tmp_path, stacks, axes):
    contents = [item(StackID=name) for name in stacks]
    path = enhanced(tmp_path / "in", noise((4, 4, 5)), range(4), FrameContentSequence=contents)
    assert formats.probe(path).axes == axes


@pytest.mark.parametrize(
    ("creators", "step"),
    [(["SIEMENS CSA HEADER"], -3), (["OTHER", "SIEMENS CSA HEADER"], -3), ([], -3), (["OTHER"], 3)],
)
def test_a_private_element_is_found_through_its_creator(tmp_path, creators, step):
    normal = struct.pack("<64s12xI4x", b"SliceNormalVector", 3)
    normal += b"".join(struct.pack("<4xI8x4s", 4, value) for value in (b"0", b"0", b"-1"))
    mosaic = {"ImageType": ["ORIGINAL", "PRIMARY", "M", "MOSAIC"], "AcquisitionMatrix": [4, 0, 0, 4]}
    data = dataset(noise((8, 8)), SliceThickness=3, **mosaic)
    for block, creator in enumerate(creators, 0x10):
        data.add_new(0x0029_0000 | block, "LO", creator)
    data.add_new(0x0029_1110 if len(creators) == 2 else 0x0029_1010, "OB", normal)
    assert formats.probe(save(data, tmp_path / "in")).geometry.along_z[2] == step
