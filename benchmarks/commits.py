"""This checkout beside another commit of it, in the same run: `--against COMMIT`."""

import compileall
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.commands import write_series
from benchmarks.inputs import Inputs
from benchmarks.timing import at_least, duration, header, race, row

ROOT = Path(__file__).parents[1]
# The function, its preset, and how many times as fast as 0.2.0 it is meant to be.
CALLS = [
    *((name, "standard", 1.6) for name in ("laplace_map", "ct_mixture", "ir_hybrid", "pixon_diffusion")),
    ("laplace_map", "best", 1.2),
    ("nlm3d", "standard", 1),
    ("mp_pca", "standard", 1),
]
# Run in each checkout, so it may use only the public functions. Each line that it reads asks for one turn.
TIMER = """
import statistics, sys, time
import numpy as np
import denoise_cli

name, preset, source, target = sys.argv[1:]
function, noisy = getattr(denoise_cli, name), np.load(source)
np.save(target, function(noisy, preset=preset))
print(flush=True)
for seconds in sys.stdin:
    times = []
    while sum(times) < float(seconds) or not times:
        start = time.perf_counter()
        function(noisy, preset=preset)
        times.append(time.perf_counter() - start)
    print(statistics.median(times), flush=True)
"""
TURN = 0.1  # Seconds. A shared machine's speed drifts, so the checkouts take many short turns.
TURNS = 15


def against(inputs: Inputs) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", inputs.against, "denoise_cli"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "other", filter="data")
        checkouts = ROOT, folder / "other"
        for checkout in checkouts:  # As pip would, or else PYTHONDONTWRITEBYTECODE could slow one of them.
            compileall.compile_dir(checkout / "denoise_cli", quiet=1)

        def start(checkout: Path, *words: str | Path) -> subprocess.Popen[str]:
            environment, pipe = {**os.environ, "PYTHONPATH": str(checkout)}, subprocess.PIPE
            words = sys.executable, *words
            return subprocess.Popen(words, cwd=folder, env=environment, text=True, stdin=pipe, stdout=pipe)

        header("Work", "This checkout", f"`{inputs.against}`", "Times as fast", "Our PSNR", "Its PSNR")
        for function, preset, target in CALLS:
            pair, source = inputs.for_method(function), folder / "noisy.npy"
            np.save(source, pair.noisy)
            results = folder / "ours.npy", folder / "theirs.npy"
            with ExitStack() as running:
                timers = [
                    running.enter_context(start(checkout, "-c", TIMER, function, preset, source, result))
                    for checkout, result in zip(checkouts, results, strict=True)
                ]
                for timer in timers:
                    timer.stdout.readline()
                turns = [[_turn(timer) for timer in timers] for _ in range(1 if inputs.smoke else TURNS)]
            ours, theirs = np.median(turns, axis=0)
            title, psnrs = f"`{function}`, `{preset}`, {pair.size}", (pair.psnr(np.load(r)) for r in results)
            cells = duration(ours), duration(theirs), at_least(theirs / ours, target)
            row(title, *cells, *(f"{psnr:.2f}" for psnr in psnrs))

        def command(checkout: Path, source: Path) -> None:
            shutil.rmtree(folder / "out", ignore_errors=True)
            with start(
                checkout, "-m", "denoise_cli", "ct-mixture", source, "-o", folder / "out", "-q"
            ) as run:
                if run.wait():
                    raise subprocess.CalledProcessError(run.returncode, run.args)

        slices = write_series(Inputs(inputs.folder, smoke=False), folder / "in", 2 if inputs.smoke else 200)
        for title, source, target in (
            ("one slice", slices[0], 1.25),
            (f"{len(slices)} slices", folder / "in", 1.5),
        ):
            rivals = [partial(command, checkout, source) for checkout in checkouts]
            race(*rivals, budget=0, rounds=1)
            timings = race(*rivals, budget=0, rounds=1) if inputs.smoke else race(*rivals, budget=30)
            ours, theirs = (each.seconds for each in timings)
            cells = duration(ours), duration(theirs), at_least(theirs / ours, target)
            row(f"`denoise ct-mixture`, {title}", *cells, "", "")


def _turn(timer: subprocess.Popen[str]) -> float:
    print(TURN, file=timer.stdin, flush=True)
    return float(timer.stdout.readline())
