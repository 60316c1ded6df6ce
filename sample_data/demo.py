"""`make demo`: denoise the samples, write a report, and print each one's figures before and after."""

import csv
import sys
from pathlib import Path

from denoise_cli.cli import main as denoise
from denoise_cli.cli.console import print_table

NOISY, CLEAN, OUTPUT, REPORT = "sample_data/noisy", "sample_data/clean", "denoised", "denoised/report.html"
TITLES = ("Sample", "Method", "PSNR before", "after", "SSIM before", "after")


def figures(table: str, *words: str) -> dict[str, dict[str, str]]:
    """Run a command on the noisy samples, and return its rows by input."""
    path = Path(OUTPUT, table)
    if status := denoise([*words, NOISY, "--reference", CLEAN, "--csv", str(path)]):
        sys.exit(status)
    with path.open(encoding="utf-8", newline="") as file:
        return {row["input"]: row for row in csv.DictReader(file) if row["status"] == "ok"}


def main() -> None:
    after = figures("metrics.csv", "auto", "-o", OUTPUT, "--report", REPORT)
    before = figures("before.csv", "evaluate", "--quiet")
    lines = [
        [
            Path(path).relative_to(NOISY).as_posix(),
            row["method"],
            *(f"{float(each['psnr']):.1f} dB" for each in (before[path], row)),
            *(f"{float(each['ssim']):.3f}" for each in (before[path], row)),
        ]
        for path, row in after.items()
        if path in before  # The folder keeps the rows of other runs.
    ]
    print()
    print_table([TITLES, *lines], right=range(2, len(TITLES)))
    print(f"\nOpen the report in a browser: {Path(REPORT).resolve()}")


if __name__ == "__main__":
    main()
