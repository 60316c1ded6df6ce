"""Run the manual's commands. A page's examples run in order, in one scratch folder.

`sh` and `python` blocks and the Slurm script run whole. Of a crontab, a CI job or a Dockerfile, the `denoise`
commands run. Make's targets are only looked up, and `cli/test_help.py` runs the lines that set up completion.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "sample_data/README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PYTHON = f'exec "{sys.executable}"'
PROGRAMS = {
    "denoise": f'{PYTHON} -m denoise_cli "$@"',
    "dask": f'{PYTHON} -m dask "$@"',
    "srun": 'exec "$@"',
    "hostname": "echo 127.0.0.1",
}


def examples(page):
    found = []
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language in ("sh", "python") or "#SBATCH" in code:
            found.append((language, code))
        elif language in ("cron", "yaml", "dockerfile"):
            commands = re.findall(r"\bdenoise [a-z].*", re.sub(r"\n +--", " --", code))
            assert commands, code
            # Compiling for other processors takes minutes.
            found += [("sh", c.replace(" /data/", " data/").replace(" --portable", "")) for c in commands]
    return list(dict.fromkeys(found))


def on_a_free_port(script):
    """The script then waits until its scheduler listens, and no longer."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    wait = f"for _ in {{1..600}}; do (: </dev/tcp/127.0.0.1/{port}) 2>/dev/null && break; sleep 0.1; done"
    return re.sub(r"sleep \d+", wait, script.replace("8786", str(port)))


def named(page):
    return page.relative_to(ROOT).as_posix()


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=named)
def test_the_examples_run(page, tmp_path, monkeypatch):
    work, programs = tmp_path / "work", tmp_path / "bin"
    shutil.copytree(ROOT / "sample_data", work / "sample_data")
    for folder in ("scans", "data/incoming"):
        shutil.copytree(ROOT / "sample_data/noisy/ct", work / folder)
    programs.mkdir()
    for name, line in PROGRAMS.items():
        (programs / name).write_text(f"#!/bin/sh\n{line}\n")
        (programs / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(programs), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.chdir(work)
    for language, code in examples(page):
        if language == "python":
            exec(code, {})
            continue
        script = on_a_free_port(code) if "#SBATCH" in code else code
        done = subprocess.run(["bash", "-e", "-o", "pipefail", "-c", script], capture_output=True, text=True)
        assert done.returncode == 0, f"{code}\n{done.stderr}"


def test_every_make_target_exists():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    named_targets = set(re.findall(r"(?:^|`)make ([a-z-]+)", text, re.MULTILINE))
    targets = set(re.findall(r"^([a-z-]+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE))
    assert "demo" in named_targets and named_targets <= targets


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings], path
