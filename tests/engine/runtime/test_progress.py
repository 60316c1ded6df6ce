import pytest

from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.threads import each, thread_limit


def test_parts_scale_the_shares_reported_inside_them():
    combined = []
    with progress.listening(combined.append):
        with progress.part(0.5), progress.part(0.5):
            progress.advance(0.5)
        progress.advance(0.25)
    progress.advance(1)
    assert combined == [0.125, 0.25]


def test_other_threads_report_to_the_same_listener():
    combined = []
    with progress.listening(combined.append), thread_limit(2), progress.part(0.5):
        each(progress.advance, [0.01] * 100)
    assert sum(combined) == pytest.approx(0.5)
