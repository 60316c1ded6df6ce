"""--config, and the files in configs/."""

import os
import re
import shutil
from pathlib import Path

import pytest

from tests.batch.helpers import ROOT, image, statuses

TEXT = """
sigma = 3
data_range = 200
output = "résultat"
search-radius = 2
[laplace-map]
sigma = 4
[nlm3d]
sigma = 5
"""
COMMAND = "laplace-map a.png --csv - --config c.toml"


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
    ],
    ids=["plain", "windows", "utf-16", "unmarked"],
)
def test_flags_win_over_the_table_and_the_table_over_the_top(denoise, data):
    image("a.png")
    Path("c.toml").write_bytes(data)
    (row,) = denoise(COMMAND).rows
    assert (row["sigma"], row["data_range"], row["output"]) == ("4", "200", "résultat/a.png")
    assert denoise(COMMAND + " --sigma 6").rows[0]["sigma"] == "6"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("strenght = 1", "did you mean 'strength'?"),
        ("[laplace]", "did you mean 'laplace-map'?"),
        ("[nlm3d]\nserch_radius = 1", "did you mean 'search-radius'?"),
        ("sigma = -1", "sigma"),
        ("sigma = true", "sigma"),
        ("jobs = 1.5", "jobs"),
        ("window = 40", "window"),
        ('quiet = "no"', "true or false"),
        ("sigma = ", "not valid TOML"),
        ('output = "é"', "UTF-8"),
    ],
)
def test_a_wrong_config_gets_one_line(denoise, text, message):
    Path("c.toml").write_bytes(text.encode("latin-1"))
    (line,) = denoise(COMMAND, status=2).stderr.splitlines()
    assert line.startswith("error: c.toml: ") and message in line


@pytest.fixture
def checkout(start):
    for name in ("configs", "sample_data"):
        shutil.copytree(ROOT / name, name)
    for path in Path("sample_data").rglob("*"):
        os.utime(path, (1e9, 1e9))


def example(name):
    return re.search(r"#   denoise (.*)", (ROOT / "configs" / name).read_text())[1]


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "configs").iterdir()))
def test_each_config_runs_as_its_comment_says(denoise, checkout, name):
    denoise(example(name))
    (path,) = Path("denoised").rglob("metrics.csv")
    assert set(statuses(path).values()) == {"ok"}


def test_a_worse_result_fails_the_projects_own_gate(denoise, checkout):
    assert "still-life.png: psnr" in denoise(example("gate.toml") + " --strength 0.7", status=3).stderr


def test_choices_are_case_insensitive_in_flags_and_configs(denoise):
    image("a.png")
    Path("c.toml").write_text('preset = "PAPER"\n[laplace-map]\nnoise = "White"')
    (row,) = denoise("laplace-map a.png --config c.toml --dtype FLOAT32 --strength 0 -o out --csv -").rows
    assert (row["preset"], row["output"]) == ("paper", "out/a.tif")
