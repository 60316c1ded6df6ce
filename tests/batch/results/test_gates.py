"""--min, --max, --baseline and --junit."""

import csv
import io
import shutil
import sqlite3
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from xml.etree import ElementTree

import pytest

from denoise_cli.batch.results.baseline import read_baseline
from denoise_cli.batch.system.errors import UsageError
from tests.batch.helpers import image, rewritten, table, versions

COMMAND = "laplace-map in --reference clean -o out"
GATED = COMMAND + " --baseline old.csv"


@pytest.fixture
def baseline(denoise):
    for name in ("a", "b", "sub/a"):
        image(f"in/{name}.png", len(name), sigma=5 + len(name))
        image(f"clean/{name}.png", sigma=0)
    denoise(COMMAND + " --csv old.csv")
    return table("old.csv")


def test_a_minimum_names_the_file_the_figure_and_the_bound(denoise, baseline):
    psnr = baseline["in/sub/a.png"]["psnr"]
    denoise(f"{COMMAND} --min psnr={psnr} --min SSIM=0.5")
    bound = Decimal(psnr) + Decimal("0.001")
    result = denoise(f"evaluate out --reference clean --min psnr={bound} -q", status=3)
    assert result.stderr == f"gate failed: out/sub/a.png: psnr {psnr} is below the minimum {bound}\n"


def test_a_worse_result_fails_the_baseline_unless_tolerated(denoise, baseline):
    denoise(GATED)
    assert "rmse" in denoise(GATED + " --strength 0.5", status=3).stderr
    denoise(GATED + " --strength 0.5 --tolerance psnr=0.1", status=3)
    denoise(GATED + " --strength 0.5 --tolerance psnr=30 --tolerance rmse=30")


def test_a_baseline_matches_from_another_folder(denoise, baseline, tmp_path):
    denoise("laplace-map . --reference ../clean -o ../out --baseline ../old.csv", cwd="in")
    denoise(
        "laplace-map a.png --reference ../../clean/sub -o ../../one --baseline ../../old.csv", cwd="in/sub"
    )
    shutil.copytree("in", "elsewhere/renamed")
    denoise("laplace-map --reference clean -o other --baseline old.csv", tmp_path / "elsewhere/renamed")


def test_what_is_missing_never_passes(denoise, baseline):
    image("in/new/a.png")
    image("clean/new/a.png", sigma=0)
    assert "in/new/a.png: has no row" in denoise(GATED, status=3).stderr
    shutil.rmtree("in/new")
    Path("in/b.png").unlink()
    assert "in/b.png: is in the baseline" in denoise(GATED, status=3).stderr
    Path("clean/a.png").unlink()
    denoise(COMMAND + " --min psnr=1", status=1)
    Path("empty").mkdir()
    assert "no image" in denoise("evaluate empty --reference clean --min psnr=1", status=3).stderr
    image("flat.png", sigma=0, shape=(8, 8))
    assert (
        "coc is undefined" in denoise("evaluate flat.png --reference flat.png --min coc=0", status=3).stderr
    )


@pytest.mark.parametrize(
    "words",
    [
        GATED + " --csv old.csv --force",
        "laplace-map in --reference clean -o . --baseline metrics.csv",
        GATED + " --junit old.csv --force",
        COMMAND + " --baseline missing.csv",
        COMMAND + " --tolerance psnr=1",
        GATED + " --tolerance psnr=-1",
        COMMAND + " --min psnr=nan",
        COMMAND + " --min sharpness=1",
        COMMAND + " --min rmse=1",
        COMMAND + " --junit a.xml",
        "laplace-map in --min psnr=1",
    ],
)
def test_wrong_gates_are_usage_errors(denoise, words):
    image("in/a.png")
    image("clean/a.png")
    text = "input,psnr\nin/a.png,3\n"
    Path("old.csv").write_text(text)
    Path("metrics.csv").symlink_to("old.csv")
    denoise(words, status=2)
    assert Path("old.csv").read_text() == text


def test_the_runs_own_csv_is_no_baseline(denoise, baseline):
    assert "overwrite old.csv" in denoise(GATED + " --csv ./old.csv", status=2).stderr


def test_junit_has_a_case_for_each_input(denoise, baseline):
    Path("in/<&\x01.png").touch()
    Path("in/notes.txt").write_text("words")
    for _ in range(2):
        denoise(f"{COMMAND} --min psnr={baseline['in/a.png']['psnr']} --junit gate.xml", status=1)
    suite = ElementTree.parse("gate.xml").find("testsuite")
    assert [suite.get(name) for name in ("tests", "failures", "errors", "skipped")] == ["5", "1", "1", "1"]
    assert "below the minimum" in suite.find("testcase[@name='in/sub/a.png']/failure").get("message")


LINES = [["input", "status", "psnr", "ssim"], ["in/é, 1.png", "ok", "31.25", "0.9"], ["b", "ok", "inf", ""]]


def saved(lines, delimiter=",", ending="\n"):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=ending).writerows(lines)
    return text.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        saved(LINES, ending="\r\n").encode("utf-8-sig"),
        saved(LINES, "\t").encode("utf-16"),
        saved([line[::-1] for line in LINES], ending="\r").encode(),
        saved([["Figures for each input, March"], [], LINES[0], ["", "", "", ""], *LINES[1:]]).encode(),
        ("sep=;\n" + saved(LINES, ";").replace("31.25", "31,25").replace("0.9", "9,00E-01")).encode(),
        saved(LINES).replace("31.25", '"31,25"').replace("psnr", " PSNR ").replace("in/", "in\\").encode(),
    ],
)
def test_a_baseline_survives_a_spreadsheet(tmp_path, data):
    (tmp_path / "old.csv").write_bytes(data)
    assert [(row.path, row.metrics) for row in read_baseline(str(tmp_path / "old.csv"))] == [
        ("in/é, 1.png", {"psnr": Decimal("31.25"), "ssim": Decimal("0.9")}),
        ("b", {"psnr": Decimal("inf")}),
    ]


@pytest.mark.parametrize("row", ["a,31,25,0.9", "a,high,0.9", "a,31.25,932063"])
def test_a_garbled_baseline_is_refused_by_line(tmp_path, row):
    (tmp_path / "old.csv").write_text(f"input,psnr,ssim\n{row}\n")
    with pytest.raises(UsageError, match="line 2"):
        read_baseline(str(tmp_path / "old.csv"))


BLIND = "laplace-map in -o out"


def test_a_maximum_needs_no_reference(denoise):
    image("in/a.png", shape=(64, 64))
    summary, row = denoise(BLIND).stderr, table()["in/a.png"]
    assert list(row)[-4:] == ["message", "noise", "noise_left", "detail_lost"] and row["noise"] == "white"
    assert (
        f"noise_left {float(row['noise_left']):.2f}, detail_lost {float(row['detail_lost']):.2f}" in summary
    )
    denoise(f"{BLIND} --max noise_left={row['noise_left']} --max detail-lost=0.4 --max sigma=12")
    failed = denoise(f"{BLIND} --strength 0.2 --max noise_left=0.5 --junit gate.xml -q", status=3)
    message = f"noise_left {table()['in/a.png']['noise_left']} is above the maximum 0.5"
    assert failed.stderr == f"gate failed: in/a.png: {message}\n"
    assert ElementTree.parse("gate.xml").find(".//failure").get("message") == message


def test_a_maximum_judges_finished_rows_without_redoing_them(denoise):
    image("in/a.png", shape=(64, 64))
    denoise(BLIND)
    before = versions()
    assert "sigma" in denoise(f"{BLIND} --max sigma=5", status=3).stderr
    assert not rewritten(before)


def test_a_maximum_redoes_a_row_from_before_its_column(denoise):
    image("in/a.png", shape=(64, 64))
    denoise(BLIND)
    with closing(sqlite3.connect("out/.denoise/record.sqlite")) as record, record:
        record.execute("UPDATE inputs SET entry = replace(entry, '\"detail_lost\"', '\"unknown\"')")
    assert "1 already done" in denoise(BLIND).stderr and table()["in/a.png"]["detail_lost"] == ""
    assert "1 written" in denoise(f"{BLIND} --max detail_lost=0.4").stderr


def test_rmse_has_a_maximum_against_a_reference(denoise, baseline):
    denoise(f"{COMMAND} --max rmse=50")
    assert "above the maximum" in denoise("evaluate out --reference clean --max rmse=0.01", status=3).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"{BLIND} --max rmse=3", "needs --reference"),
        (f"{BLIND} --max noise_left=1 --min psnr=3", "needs --reference"),
        (f"{COMMAND} --max psnr=30", "rmse, sigma, noise_left, detail_lost"),
        (f"{BLIND} --max noise_left=nan", "nan"),
        ("evaluate in --reference clean --max detail_lost=0.3", "evaluate cannot"),
    ],
)
def test_a_maximum_that_means_nothing_is_refused(denoise, arguments, message):
    image("in/a.png"), image("clean/a.png")
    assert message in denoise(arguments, status=2).stderr
