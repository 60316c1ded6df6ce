"""Names as Windows and macOS treat them, and arguments that no shell has expanded."""

import os
import shutil
from pathlib import Path

import pytest

from denoise_cli.batch.system.paths import extended, plain
from tests.batch.helpers import (
    contents,
    dicom_slice,
    fresh_python,
    image,
    images,
    nifti,
    outputs,
    place,
    scene,
    statuses,
    table,
    versions,
    windows_only,
)

COPY = "laplace-map --strength 0"
# Windows refuses these paths unless an administrator has lifted the limit. Wine does not, so this does.
PATH_LIMIT = r"""
import os, sys
LONGEST = {"os.mkdir": 247} | dict.fromkeys(
    ("open", "os.listdir", "os.scandir", "os.remove", "os.rename", "os.link", "sqlite3.connect"), 259
)
def refuse(event, arguments):
    for path in arguments[:2] if event in LONGEST else ():
        if isinstance(path, str | os.PathLike) and not os.fspath(path).startswith("\\\\?\\"):
            if len(os.path.abspath(path)) > LONGEST[event]:
                raise FileNotFoundError(2, "too long for Windows", path)
if sys.platform == "win32":
    sys.addaudithook(refuse)
"""
DEEP = "/".join(["a folder with a long name " + "x" * 34] * 5)


@pytest.fixture
def case_ignored(tmp_path):
    if not tmp_path.with_name(tmp_path.name.upper()).exists():
        pytest.skip("this file system tells upper from lower case")


def test_wildcards_that_the_shell_left_are_expanded(denoise):
    for index, name in enumerate(("a.dcm", "b.dcm", "c.dcm.bak", ".hidden.dcm")):
        dicom_slice(f"scans [1]/{name}", index)
    denoise(f"{COPY} -o out", "scans [1]/*.dcm")
    assert statuses() == {"scans [1]/a.dcm": "ok", "scans [1]/b.dcm": "ok"}
    assert denoise(f"{COPY} ?.dcm -o new --dry-run", cwd="scans [1]").stdout.splitlines() == [
        "a.dcm -> new/a.dcm",
        "b.dcm -> new/b.dcm",
    ]
    assert "*.nii: no file matches" in denoise(f"{COPY} *.nii -o none", status=1).stderr


def test_a_wildcard_with_several_matches_needs_a_folder(denoise):
    images(".", 2)
    assert "need a folder" in denoise(f"{COPY} *.png -o clean.png", status=2).stderr


@pytest.mark.parametrize(
    ("source", "name", "output"),
    [("in", f"{DEEP}/a.nii", "out"), (DEEP, "a.nii", "out"), ("in", "a.nii", DEEP)],
    ids=["within the input", "the input", "the output"],
)
def test_paths_of_more_than_260_characters(denoise, source, name, output):
    nifti("a.nii", scene())
    copy = Path(shutil.copy("a.nii", place(extended(f"{source}/{name}"))))
    copy.with_suffix(".json").write_text("{}")
    words = (f"{COPY} --report report.html -o", output, source)
    assert "?" not in denoise(*words, setup=PATH_LIMIT).stderr
    before = versions(extended(output))
    assert sorted(before) == [name.replace(".nii", ".json"), name]
    denoise(*words, setup=PATH_LIMIT)
    assert versions(extended(output)) == before
    (row,) = table(extended(f"{output}/metrics.csv")).values()
    assert row["status"] == "ok" and "?" not in row["input"] + row["output"]
    assert copy.samefile(extended(row["input"]))


def test_a_long_path_that_comes_and_goes_redoes_nothing_else(denoise):
    images("in", 1)
    denoise(f"{COPY} in -o out", setup=PATH_LIMIT)
    before = versions()
    long = Path(shutil.copy("in/00.png", place(extended(f"in/{DEEP}/a.png"))))
    for _ in range(2):
        denoise(f"{COPY} in -o out", setup=PATH_LIMIT)
        assert versions(extended("out")).items() > before.items()
        assert list(statuses().values()) == ["ok", "ok"]
        if long.exists():
            shutil.rmtree(extended("in/" + DEEP.partition("/")[0]))


@windows_only
@pytest.mark.parametrize(
    ("path", "long"), [(r"C:\a\b", r"\\?\C:\a\b"), (r"\\server\share\a", r"\\?\UNC\server\share\a")]
)
def test_the_extended_spelling_of_a_drive_and_of_a_share(path, long):
    assert (extended(path), extended(long), plain(long)) == (long, long, path)


def test_names_outside_any_one_code_page(denoise):
    names = ["снимок é.png", "断層.dcm", "🫁.nii.gz", "λήψη.tif"]
    image("a.png")
    image("a.tif")
    dicom_slice("a.dcm", 0)
    nifti("a.nii.gz", scene())
    for name in names:
        Path("a" + name[name.index(".") :]).rename(place(f"Müller 患者/{name}"))
    words = (f"{COPY} -o вывод --report отчёт.html", "Müller 患者")
    denoise(*words)
    before = versions("вывод")
    assert statuses("вывод/metrics.csv") == {f"Müller 患者/{name}": "ok" for name in names}
    assert sorted(before) == sorted(names) and "断層.dcm" in Path("отчёт.html").read_text("utf-8")
    denoise(*words)
    assert versions("вывод") == before


@pytest.mark.parametrize("page", ["cp437", "cp1252"])
def test_a_legacy_code_page_stops_neither_help_nor_messages_nor_rows(start, page):
    def run(*words):
        environment = os.environ | {"PYTHONIOENCODING": page}
        return fresh_python("-m", "denoise_cli", *words, env=environment, encoding="latin-1")

    for command in ((), ("nlm3d",), ("laplace-map",)):
        shown = run(*command, "--help")
        assert shown.returncode == 0 and "Usage" in shown.stdout
    result = run(*COPY.split(), "é断.png", "-o", "b.png", "--csv", "-")
    assert result.returncode == 1
    assert "error: é\\u65ad.png: no such file" in result.stderr.encode("latin-1").decode(page)
    assert "é断.png," in result.stdout.encode("latin-1").decode("utf-8")


def test_outputs_that_differ_only_in_case_both_fail(denoise, case_ignored):
    image("in/scan.png", 1)
    image("in/SCAN.jpg", 2)
    assert "case is ignored" in denoise(f"{COPY} in -o out", status=1).stderr
    assert (list(statuses().values()), outputs()) == (["failed", "failed"], {})


def test_a_later_run_does_not_take_an_output_by_another_case(denoise, case_ignored):
    image("x/a.png", 1)
    image("y/A.png", 2)
    denoise(f"{COPY} x/a.png -o out")
    first = contents()
    assert "x/a.png" in denoise(f"{COPY} y/A.png -o out", status=1).stderr
    assert contents() == first


@pytest.mark.parametrize(
    "words", ["in/a.png -o IN/A.PNG", "in -o IN", "in -o out --csv IN/A.png", "in/a.png -o b.png --csv B.PNG"]
)
def test_another_case_does_not_get_a_file_overwritten(start, case_ignored, words):
    image("in/a.png")
    before = contents(".")
    assert start(f"laplace-map {words} --force").wait() in (1, 2)
    assert contents(".") == before


def test_a_command_typed_in_another_case_redoes_nothing(denoise, case_ignored):
    images("in", 1)
    nifti("in/dwi.nii", scene())
    Path("in/dwi.JSON").write_text("{}")
    denoise(f"{COPY} in -o in/out")
    before = versions("in/out")
    denoise(f"{COPY} IN -o In/OUT")
    assert versions("in/out") == before and len(before) == 3
    assert statuses("in/out/metrics.csv") == {"IN/00.png": "ok", "IN/dwi.nii": "ok"}
