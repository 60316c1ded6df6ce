from types import SimpleNamespace

import pytest

from denoise_cli.batch.planning.slice_jobs import in_jobs


def lengths(count, most):
    todo = [(SimpleNamespace(key=number), None) for number in range(count)]
    jobs = list(in_jobs(todo, most, large=False))
    assert [source.key for job in jobs for source in job.inputs] == list(range(count))
    return [len(job.inputs) for job in jobs]


@pytest.mark.parametrize(
    ("count", "most", "expected"),
    [(0, 16, []), (40, 16, [13, 13, 14]), (80, 16, [16, 16, 16, 8, 8, 4, 4, 4, 4]), (5, 1, [1] * 5)],
)
def test_only_a_long_series_ends_in_shorter_jobs(count, most, expected):
    assert lengths(count, most) == expected
