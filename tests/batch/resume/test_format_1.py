"""Folders with a record of format 1.

`format_1/` was written in /tmp/example by commit 187ca50, with COMMAND. `in/deleted.png` was then removed.
Git keeps no modification times, so the inputs are recognised by their content.
"""

import json
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from denoise_cli.batch.model.result_row import Row, csv_text, parse_rows
from denoise_cli.batch.resume.tracker import options_hash
from denoise_cli.cli.app import denoise as group
from denoise_cli.cli.job_spec import resolve_options
from tests.batch.helpers import (
    before_each_file,
    fresh_python,
    image,
    posix_only,
    rewritten,
    slashed,
    table,
    versions,
)

COMMAND = "auto in -o out --preset paper --window 128 200"
NO_WORK = before_each_file("os.abort()")

# Runs the command as a release that has one more column, one more method and one more option.
LATER_RELEASE = """
import dataclasses, inspect, sys
from denoise_cli.batch.model import result_row
from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.catalog import Parameter
last = '\\n\\n    @classmethod'
exec(inspect.getsource(result_row).replace(last, '\\n    added: str = ""' + last), vars(result_row))
method = METHODS["laplace-map"]
METHODS["later"] = dataclasses.replace(method, name="later")
parameters = (*method.parameters, Parameter("new", int, 3, ""))
METHODS["laplace-map"] = dataclasses.replace(method, parameters=parameters)
from denoise_cli.cli import main
sys.exit(main())
"""


def query(statement, *values):
    with closing(sqlite3.connect("out/.denoise/record.sqlite")) as database, database:
        return database.execute(statement, values).fetchall()


@pytest.fixture(params=["in place", "moved"])
def old_folder(request, start):
    shutil.copytree(Path(__file__).with_name("format_1"), ".", dirs_exist_ok=True)
    if request.param == "in place":
        respelled = "replace(replace(path, '/tmp/example', ?), '/', ?)"
        query(f"UPDATE inputs SET path = CAST({respelled} AS BLOB)", os.path.realpath("."), os.sep)
    assert query("PRAGMA user_version") == [(1,)] and len(table()) == 7
    added = dict.fromkeys(("noise", "noise_left", "detail_lost"), "")
    return versions(), {name: row | added for name, row in table().items()}


def test_it_opens_keeps_its_rows_and_redoes_nothing(denoise, old_folder):
    denoise(COMMAND, setup=NO_WORK)
    assert (versions(), table()) == old_folder
    assert query("PRAGMA user_version") == [(2,)]
    Path("out/metrics.csv").unlink()
    denoise(COMMAND, setup=NO_WORK)
    assert (versions(), table()) == old_folder


def test_new_work_is_recorded_by_column_name_beside_the_old(denoise, old_folder):
    before, rows = old_folder
    image("in/new.png")
    denoise(COMMAND)
    assert rewritten(before) == ["new.png"] and rows.items() < table().items()
    ((entry,),) = query("SELECT entry FROM inputs WHERE output = ?", b"new.png")
    cells = {name: slashed(cell) for name, cell in json.loads(entry)[-1].items()}
    assert cells == {name: cell for name, cell in table()["in/new.png"].items() if cell}


def test_a_dry_run_leaves_the_record_as_it_is(denoise, old_folder):
    before = Path("out/.denoise/record.sqlite").read_bytes()
    assert "record" not in denoise(COMMAND + " --dry-run").stderr
    assert Path("out/.denoise/record.sqlite").read_bytes() == before


def test_a_release_with_more_columns_and_options_loses_no_work(old_folder):
    before, rows = old_folder
    for _ in range(2):  # From format 1, and then from format 2.
        result = fresh_python("-c", LATER_RELEASE, *COMMAND.split())
        assert result.returncode == 0, result.stderr
        assert (versions(), table()) == (before, {name: row | {"added": ""} for name, row in rows.items()})


def test_a_csv_with_a_column_that_is_not_known_keeps_its_rows():
    header, line = csv_text([row := Row("a.png", psnr="30", message="fine")]).splitlines()
    assert parse_rows(f"{header},other\n{line},1\n") == [row]


@pytest.mark.parametrize(
    ("words", "recorded"),
    [
        ("laplace-map", "6834c1ab3d96f241"),
        ("nlm3d --preset best --search-radius 2 --sigma 4 --dtype float32", "f4883031cb6bea71"),
        ("auto --noise rician --reference r --mask m --data-range 99", "f183de325f9e450a"),
        pytest.param(
            "auto --config c.toml --picture --residual /residuals", "cf08d3dcc126d8d0", marks=posix_only
        ),
        ("add-noise --noise white --sigma 3 --seed 1", "471b00f4f63238ce"),
    ],
)
def test_the_options_hash_is_the_one_that_format_1_recorded(words, recorded, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c.toml").write_text("[ct-mixture]\nwindow = [40, 400]\nlevels = 3\n")
    name, *arguments = words.split()
    parent = group.make_context("denoise", [name])
    context = group.commands[name].make_context(name, ["in", *arguments], parent)
    assert options_hash(*resolve_options(context)) == recorded
