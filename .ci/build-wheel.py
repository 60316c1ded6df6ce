"""Build a wheel that carries the listed kernels, for every level of this architecture."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from denoise_cli.engine.runtime import compile_ahead, kernel_list, kernel_store
from denoise_cli.engine.runtime.cpu_count import available_cores

ROOT = Path(__file__).resolve().parents[1]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", default=ROOT / "dist")
parser.add_argument("--this-level", action="store_true", help="only for this processor's level")
chosen = parser.parse_args()

tasks = compile_ahead.tasks_for(kernel_list.listed(), portable=not chosen.this_level)
missing = [task for task in tasks if not compile_ahead.stored(task)]
outdated = set(missing) - set(compile_ahead.compile_all(missing, available_cores()))
tasks = [task for task in tasks if task not in outdated]
if not tasks:
    sys.exit("no kernel could be compiled")
with tempfile.TemporaryDirectory() as scratch:
    package = Path(scratch, "denoise_cli")
    shutil.copytree(ROOT / package.name, package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("README.md", "LICENSE"):
        shutil.copy(ROOT / name, scratch)
    # The kernels load only under the compiler that made them, so the wheel asks for that one.
    pins = ", ".join(f'"{name}=={version(name)}"' for name in ("numba", "llvmlite"))
    project, count = re.subn(r'"numba>=[^"]*"', pins, (ROOT / "pyproject.toml").read_text("utf-8"))
    if count != 1:
        sys.exit("pyproject.toml must have one requirement of Numba")
    Path(scratch, "pyproject.toml").write_text(project, "utf-8")
    (bundle := package / kernel_store.BUNDLED.name).mkdir()
    for task in tasks:
        shutil.copy(compile_ahead.stored(task) or sys.exit(f"{task[0].name} could not be kept"), bundle)
    carried = dict.fromkeys(kernel for kernel, _ in tasks)
    kernel_list.write(carried, package / "engine/runtime" / kernel_list.PATH.name)
    build = sys.executable, "-m", "build", "--quiet", "--wheel", "--outdir", chosen.folder, scratch
    subprocess.run(build, check=True)
