"""The benchmarks' own machinery. The peers are not installed here, and nothing is timed."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks import mr_runs, timing
from benchmarks.__main__ import SECTIONS
from benchmarks.inputs import NEEDED, Inputs, Pair, write_stand_ins
from benchmarks.manual import DOCS, paste


def test_rivals_take_turns_and_each_gets_its_median(monkeypatch):
    clock = iter(np.cumsum([0, 1, 0, 30, 0, 9, 0, 10, 0, 2, 0, 20]))
    monkeypatch.setattr(timing, "perf_counter", lambda: next(clock))
    timings = timing.race(lambda: "ours", lambda: "peer", budget=0)
    assert timings == [timing.Timing(2, "ours", 3), timing.Timing(20, "peer", 3)]


def test_a_miss_is_marked():
    cells = timing.at_least(1.999, 2), timing.at_least(2, 2), timing.at_most(13, 12), timing.at_most(12, 12)
    assert ["MISSED" in cell for cell in cells] == [True, False, True, False]


def test_psnr_is_taken_in_the_window_and_inside_the_scored_pixels():
    pair = Pair(np.zeros(3), np.array([0, 500, 0]), 1, (0, 100), np.array([True, True, False]))
    assert pair.psnr([10, 90, 77]) == pytest.approx(20)


def test_the_samples_stand_in_for_the_public_images(tmp_path):
    write_stand_ins(tmp_path)
    assert all((tmp_path / name).exists() for name in NEEDED)
    inputs = Inputs(tmp_path)
    assert inputs.for_method("laplace_map").size == "512x512"
    assert 5 < inputs.ct()[0].sigma < 50
    assert inputs.middle(inputs.brain(), None, None, 8).size == "80x96x8"


def test_tables_replace_only_their_own_place(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "a\n<!-- x -->\nold\n<!-- end -->\n<!-- y -->\nkept\n<!-- end -->\n"
    )
    paste("x", "\nnew\n", tmp_path)
    assert page.read_text() == "a\n<!-- x -->\n\nnew\n\n<!-- end -->\n<!-- y -->\nkept\n<!-- end -->\n"


def test_the_manual_gets_measurements_without_targets(tmp_path):
    (page := tmp_path / "page.md").write_text("<!-- x -->\n<!-- end -->\n")
    paste("x", f"| {timing.at_least(1.5, 2)} | {timing.at_most(0.25, 0.8)} | 1.03 (0.7 to 1.1) |", tmp_path)
    assert page.read_text() == "<!-- x -->\n\n| 1.50 | 0.25 | 1.03 (0.7 to 1.1) |\n\n<!-- end -->\n"


def test_a_section_with_no_place_changes_nothing(tmp_path):
    (page := tmp_path / "page.md").write_text(text := "<!-- x -->\nold\n<!-- end -->\n")
    paste("y", "new", tmp_path)
    assert page.read_text() == text


def test_each_section_has_one_place_in_the_manual_or_only_prints():
    text = "".join(page.read_text("utf-8") for page in (*DOCS.glob("*.md"), DOCS.parent / "README.md"))
    places = [name for name in re.findall(r"<!-- (\w+) -->", text) if name not in ("end", "machine")]
    assert sorted([*places, "against", "estimates", "floor", "ideas", "papers"]) == sorted(SECTIONS)


def test_the_phase_takes_off_the_floor_of_the_sample(tmp_path, capsys):
    mr_runs.phase(Inputs(tmp_path))
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[3:]]
    alone, _, with_phase, with_spot = np.array([row[3:5] for row in rows], float)
    assert with_phase[0] > alone[0] + 1
    assert alone[1] > 1.05 and [with_phase[1], with_spot[1]] == pytest.approx([1, 1], abs=0.02)


def test_the_papers_comparisons_run_without_the_public_images():
    command = [sys.executable, "-m", "benchmarks", "--smoke", "papers"]
    text = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    assert text.count("| `standard` |") == 5 and "nan" not in text.replace("/ nan", "")
