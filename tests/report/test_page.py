import numpy as np

from denoise_cli.report import Entry, Pictures, draw, page, ranked, render
from denoise_cli.report.entries import MOST_PICTURED
from denoise_cli.report.selection import FEWEST_FRAMES
from tests.report.helpers import Report, cells, images_of


def written(folder, rows, pictures):
    entries = ranked([Entry(row["input"], [at]) for at, row in enumerate(rows)], rows)
    (folder / "r.html").write_text(render("denoise", rows, entries, pictures), "utf-8")
    return Report(folder / "r.html")


def test_failures_come_first_then_doubts_then_the_most_detail_lost(tmp_path):
    rows = [
        cells("skipped", status="skipped"),
        cells("little", detail_lost=0.01),
        cells("much", detail_lost=0.2),
        cells("doubted", detail_lost=0, look="removed less"),
        cells("failed", status="failed", look="cut short"),
    ]
    report = written(tmp_path, rows, lambda *_: Pictures())
    assert list(report.entries) == ["failed", "doubted", "much", "little", "skipped"]
    assert report.verdict == "2 of 5 files need a look"


def test_a_huge_run_pictures_the_flagged_an_outlier_and_an_even_spread(tmp_path):
    rows = [cells(str(at), sigma=40 if at == 4321 else 10, look="why" * (at == 777)) for at in range(10_000)]
    report = written(tmp_path, rows, lambda *_: Pictures())
    pictured = sorted(map(int, report.pictures))
    assert (len(report.entries), len(pictured)) == (10_000, MOST_PICTURED)
    assert {777, 4321} <= set(pictured) and np.diff([*pictured, 10_000]).max() < 600


def test_the_table_and_the_pictures_share_one_limit_on_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "PICTURE_BYTES", 400_000)
    monkeypatch.setattr(page, "_LEAST_PICTURE_BYTES", 0)
    stack = np.random.default_rng(0).integers(0, 256, (60, 32, 32))

    def pictures(_, allowance):
        return draw(images_of(stack, stack // 2), allowance)

    empty = len(written(tmp_path, [], pictures).text)
    for count, pictured in ((10, range(10, 11)), (2000, range(5, 20))):
        report = written(tmp_path, [cells(str(at)) for at in range(count)], pictures)
        assert 350_000 < len(report.text) - empty < 400_000 and len(report.pictures) in pictured
        for each in report.pictures.values():
            places = [frame["at"] for frame in each["views"][0]["frames"]]
            assert len(places) >= FEWEST_FRAMES and {0, 30, 59} <= set(places)
