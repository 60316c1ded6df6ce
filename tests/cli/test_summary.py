"""What a run prints on standard error, and what `make demo` prints."""

import re
import shutil
from pathlib import Path

import numpy as np

from tests.batch.helpers import ROOT, dicom_slice, fresh_python, image, nifti, place
from tests.report.helpers import Report, rows_of


def sections(text):
    """The summary's lines by title. They must all start in one column."""
    lines = text[text.index("Files ") :].splitlines()
    start, found = re.match("Files +", lines[0]).end(), {}
    for line in lines:
        assert line[start - 2 : start] == "  " and line[start] != " "
        if line[0] != " ":
            title = line[:start].strip()
        found.setdefault(title, []).append(line[start:])
    return found


def test_a_run_ends_with_its_counts_and_its_paths(denoise):
    image("in/a.png")
    place("in/cut.png").write_bytes(Path("in/a.png").read_bytes()[:60])
    words = "laplace-map in -o out --residual gone --report r.html --max sigma=99 --junit j.xml"
    found = sections(denoise(words, status=1).stderr)
    assert found.pop("Result")[0].startswith("noise_left 0.")
    found.pop("Notes", None)
    assert found == {
        "Files": ["1 written, 1 failed"],
        "Images": ["out/"],
        "Residuals": ["gone/"],
        "CSV": ["out/metrics.csv"],
        "JUnit": ["j.xml"],
        "Report": ["r.html"],
        "Gate": ["passed"],
    }


def test_a_note_that_holds_for_many_files_is_printed_once_with_a_count(denoise):
    for z in range(3):
        dicom_slice(f"in/{z}.dcm", z, modality="CT")
        place(f"in/{z}.txt").write_text("words")
    said = denoise("auto in -o out").stderr
    assert "3 files: the modality is CT" in sections(said)["Notes"][0]
    assert "skipped: 3 files, such as in/0.txt: not a" in said and said.count("skipped: ") == 1
    assert "Notes" not in sections(denoise("auto in -o out").stderr)
    said = denoise("auto in -o out --force -v").stderr
    assert [said.count(words) for words in ("the modality is CT", " -> out/", "skipped: in/")] == [1, 3, 3]


def test_like_warnings_share_a_line_even_when_quiet(denoise):
    for name in ("a_mask.png", "b_mask.png"):
        image(name)
    (line,) = denoise("laplace-map a_mask.png b_mask.png -o out -q").stderr.splitlines()
    assert line.startswith("warning: 2 files, such as a_mask.png: its name says")


def test_what_needs_a_look_is_named_again_by_a_rerun(denoise):
    nifti("in/flat.nii", np.full((1, 32, 40), 7, np.int16))
    for _ in range(2):
        said = denoise("laplace-map in -o out").stderr
        assert sections(said)["Need a look"] == [
            "in/flat.nii: no noise could be measured; the image is unchanged"
        ]
        assert said.count("unchanged") == 1


def test_the_file_named_for_a_look_lost_the_most_detail(denoise):
    texture = np.random.default_rng(1).normal(0, 1, (1, 16, 16)).repeat(4, 1).repeat(4, 2) * (
        np.arange(64) < 32
    )
    for name, height in (("a", 4), ("b", 8)):
        noise = np.random.default_rng(0).normal(0, 2, texture.shape)
        nifti(f"in/{name}.nii", (100 + height * texture + noise).astype(np.float32))
    said = sections(denoise("laplace-map in -o out --sigma 20").stderr)
    first, second = (float(row["detail_lost"]) for row in rows_of(Path("out/metrics.csv").read_text()))
    assert 0.4 < first < second
    assert said["Need a look"] == ["2 files, such as in/b.nii: detail_lost is over 0.3"]


def test_the_demo_ends_with_a_table_and_a_report(tmp_path):
    for kind in ("noisy", "clean"):
        shutil.copytree(ROOT / "sample_data" / kind / "ct", tmp_path / "sample_data" / kind / "ct")
    done = fresh_python(ROOT / "sample_data/demo.py", cwd=tmp_path)
    titles, *lines, _, last = done.stdout.strip().splitlines()
    assert len(lines) == 3 and {len(line) for line in lines} == {len(titles)}
    name, method, before, _, after, *_ = lines[0].split()
    assert (name, method) == ("ct/abdomen-1.dcm", "ct-mixture") and float(after) > float(before) + 3
    assert Report(last.partition(": ")[2]).verdict == "3 files done, none flagged"
