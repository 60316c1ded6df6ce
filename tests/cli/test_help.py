"""`--help`, and completion in the shells themselves, set up by the manual's own lines."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from click.testing import CliRunner

from denoise_cli.cli.app import denoise
from denoise_cli.engine.catalog import METHODS
from tests.batch.helpers import ROOT


def groups(*words):
    """The first word of each line under each heading."""
    text = CliRunner().invoke(denoise, [*words, "--help"]).output
    sections = re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", text, re.MULTILINE)
    return {title: re.findall(r"^  (?:-\w, )?(\S+)", lines, re.MULTILINE) for title, lines in sections}


@pytest.mark.parametrize("name", denoise.commands)
def test_every_option_is_listed_once(name):
    listed = [option for group in groups(name).values() for option in group]
    taken = [each.opts[-1] for each in denoise.commands[name].params if each.param_type_name == "option"]
    assert sorted(listed) == sorted([*taken, "--help"])


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_options_come_in_groups_with_the_common_ones_first(method):
    found = groups(method.name)
    assert [(title, group[0]) for title, group in found.items()] == [
        ("Input and output", "--output"),
        ("Denoising", "--preset"),
        ("Scoring and gates", "--reference"),
        ("Running", "--jobs"),
    ]
    own = [f"--{parameter.name.replace('_', '-')}" for parameter in method.parameters]
    shared = ["--preset", "--noise", "--sigma", "--profile", "--sigma-map", "--strength", "--despike"]
    assert found["Denoising"] == [*shared, *["--phase"] * (method.dimensions > 2), *own]


def test_the_commands_that_denoise_come_first():
    found = groups()
    assert found["Commands that denoise"] == ["auto", *METHODS]
    assert found["Commands that denoise"] + found["Other commands"] == list(denoise.commands)


# Each prints what its shell would offer for the line in $LINE. zsh offers only at a terminal, so the
# functions that would show the offer print it instead.
ASK = {
    "bash": """read -ra COMP_WORDS <<< "$LINE"; COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
        $(complete -p denoise | sed -E 's/.*-F ([^ ]+).*/\\1/') denoise; printf '%s\\n' "${COMPREPLY[@]}" """,
    "zsh": """words=(${=LINE}); CURRENT=$#words
        compadd() { print -l -- $completions }
        _describe() { print -l -- ${completions_with_descriptions%%:*} }
        $_comps[denoise]; true""",
    "fish": 'complete -C "$LINE" | cut -f1',
}


@pytest.mark.parametrize("shell", ASK)
@pytest.mark.parametrize(
    ("line", "offered"), [("ct", "ct-mixture"), ("auto --rep", "--report"), ("nlm3d --preset p", "paper")]
)
def test_completion(tmp_path, shell, line, offered):
    if not shutil.which(shell):
        pytest.skip(f"{shell} is not installed")
    manual = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    (setup,) = re.findall(rf"^.*_DENOISE_COMPLETE={shell}_source.*$", manual, re.MULTILINE)
    (tmp_path / "denoise").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m denoise_cli "$@"\n')
    (tmp_path / "denoise").chmod(0o755)
    environment = {
        "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
        "HOME": str(tmp_path),
        "LINE": f"denoise {line}",
    }
    command = [shell, "-c", f"{setup}\n{ASK[shell]}"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    assert (done.stdout.split(), done.stderr) == ([offered], "")
