import subprocess
import sys

import pytest

from denoise_cli import formats
from denoise_cli.formats.registry import FORMATS


@pytest.mark.parametrize("format", FORMATS.values(), ids=FORMATS)
def test_each_format_has_the_interface(format):
    module = format.load()
    assert callable(module.probe) and callable(module.read)
    assert hasattr(FORMATS[format.written_as].load() if format.written_as else module, "FileWriter")


@pytest.mark.parametrize(
    ("question", "yes", "no"),
    [
        ("can_hold_series", "out/a.NII.gz", "a.tif"),
        ("may_have_sidecars", "a.hdr", "a.dcm"),
        ("has_sidecar_suffix", "a.BVAL", "a.nii"),
        ("has_data_suffix", "a.img.gz", "a.hdr"),
    ],
)
def test_questions_about_a_name(question, yes, no):
    assert getattr(formats, question)(yes) and not getattr(formats, question)(no)


def test_questions_about_a_name_load_no_numpy():
    code = "import sys; from denoise_cli.formats import other_half; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
