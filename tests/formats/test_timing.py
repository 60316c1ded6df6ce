"""The time between the volumes of a DICOM series."""

import nibabel
import pytest

from denoise_cli import formats
from tests.formats.helpers import dicom, enhanced, item, noise, notes_of_joining


def clocks(*seconds):
    return [{"AcquisitionTime": f"1200{second:09.6f}"} for second in seconds]


@pytest.mark.parametrize(
    ("repetition_time", "volumes", "step"),
    [
        (4.2, clocks(0, 8, 16, 24), 8),
        (2000, clocks(0, 6.5, 13, 19.5), 6.5),  # Sparse sampling.
        (2000, clocks(0, 2.01, 3.99, 6.02), 2),
        (2500, clocks(0, 2, 5, 7, 10), 2.5),  # A clock of whole seconds.
        (2000, clocks(0, 0, 0), 2),
        (4.2, [{"TriggerTime": delay} for delay in (0, 7500, 15000)], 7.5),
        (3, [{"TriggerTime": delay, "CardiacNumberOfImages": 3} for delay in (0, 40, 80)], 0.04),
        (None, [{"FrameReferenceTime": delay} for delay in (5000, 15000, 25000)], 10),
        (4.2, clocks(0, 8, 30, 59), None),
        (4.2, clocks(0, 0, 0), None),
    ],
)
def test_a_joined_series_has_the_time_between_its_volumes_or_a_note(tmp_path, repetition_time, volumes, step):
    headers = []
    for number, timing in enumerate(volumes, 1):
        for depth in (0, 2):
            usual = {"RepetitionTime": repetition_time, "ImagePositionPatient": [0, 0, depth]}
            path = tmp_path / f"{number}-{depth}"
            dicom(path, noise((4, 4), seed=number), TemporalPositionIdentifier=number, **usual, **timing)
            headers.append(formats.probe(path))
    notes = notes_of_joining(headers, tmp_path / "out.nii")
    fields = nibabel.load(tmp_path / "out.nii").header
    written = fields["pixdim"][4] if fields.get_xyzt_units()[1] == "sec" else None
    assert written == pytest.approx(step) and ("no time step" in notes) == (step is None)


def test_an_enhanced_image_goes_by_the_times_of_its_frames(tmp_path):
    path = enhanced(
        tmp_path / "in",
        noise((6, 4, 4)),
        [0, 2] * 3,
        FrameContentSequence=[
            item(FrameAcquisitionDateTime=f"202001011200{at // 2 * 8:02}") for at in range(6)
        ],
        MRTimingAndRelatedParametersSequence=[item(RepetitionTime=4.2)] * 6,
    )
    assert formats.probe(path).time_step == 8


@pytest.mark.parametrize(("increments", "step"), [([0, 40, 40], 0.04), ([0, 40, 90], None)])
def test_a_cine_goes_by_its_frame_time_vector(tmp_path, increments, step):
    assert (
        formats.probe(dicom(tmp_path / "in", noise((3, 4, 4)), FrameTimeVector=increments)).time_step == step
    )
