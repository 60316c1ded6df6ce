"""The report of 10,000 CT slices: its size, and how long it takes to write and to open in Chromium.

One series is denoised, and links to its files stand for the others, so that the report reads real pixels.
"""

import os
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

from benchmarks.commands import DENOISE, write_series
from benchmarks.inputs import Inputs
from benchmarks.timing import at_most, duration, header, race, row
from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.model.result_row import Row, parse_rows
from denoise_cli.batch.results.html_report import write_report
from denoise_cli.engine.settings import Settings

METHOD = "ct-mixture"


def report(inputs: Inputs) -> None:
    depth, copies = (3, 2) if inputs.smoke else (100, 100)
    options = ProcessingOptions(METHOD, {METHOD: Settings(METHOD)})
    header(f"{depth * copies:,} CT slices, as", "MB", "Written in", "First pictures in", "Sorted in")
    with tempfile.TemporaryDirectory() as name, sync_playwright() as driver:
        folder = Path(name)
        write_series(Inputs(inputs.folder, smoke=False), folder / "in", depth)
        subprocess.check_call([*DENOISE, METHOD, folder / "in", "-o", folder / "out", "-q"])
        rows = parse_rows((folder / "out/metrics.csv").read_text("utf-8")) or []
        linked = [_linked(each, folder / f"{copy:03}") for copy in range(copies) for each in rows]
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        for title, series in ((f"{copies} series", os.path.dirname), ("single files", str)):
            results = [(InputFile(r.input, r.input, "", series=series(r.input)), r) for r in linked]
            path, page = folder / "report.html", browser.new_page()
            (written,) = race(partial(write_report, str(path), options, results), budget=0, rounds=1)

            def opened(page: Page = page, path: Path = path) -> None:
                page.goto(path.as_uri())
                page.wait_for_selector("body[data-state]")

            (shown,) = race(opened, budget=0)
            page.wait_for_selector("body[data-state=complete]")
            (ordered,) = race(partial(page.click, "#sort-psnr"), budget=0)
            times = (duration(timing.seconds) for timing in (written, shown, ordered))
            row(title, at_most(path.stat().st_size / 1e6, 30), *times)
            page.close()


def _linked(original: Row, folder: Path) -> Row:
    folder.mkdir(exist_ok=True)
    os.link(original.input, path := folder / Path(original.input).name)
    return original._replace(input=str(path))
