"""The quality gate's options, and what it prints."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

from denoise_cli.batch.model.job import Source
from denoise_cli.batch.model.result_row import Row
from denoise_cli.batch.results.baseline import read_baseline
from denoise_cli.batch.results.csv_file import check_stamped
from denoise_cli.batch.results.gate import Gate
from denoise_cli.batch.system.errors import RequestError, writing
from denoise_cli.cli.console import say


def make_gate(values: Mapping[str, Any]) -> Gate:
    minimums: dict[str, Decimal] = dict(values["min"])
    tolerances: dict[str, Decimal] = dict(values["tolerance"])
    if tolerances and not values["baseline"]:
        raise RequestError("--tolerance needs a --baseline to compare with")
    if not minimums and not values["baseline"]:
        raise RequestError("--junit reports a gate; add --min or --baseline")
    if not values["reference"]:
        raise RequestError(
            "a gate needs --reference: figures against the input do not say how good a result is"
        )
    if "rmse" in minimums:
        raise RequestError("--min rmse would ask for a worse result; bound psnr, or use --baseline")
    if any(tolerance < 0 for tolerance in tolerances.values()):
        raise RequestError("--tolerance is how much worse a figure may be, so it cannot be negative")
    if values["junit"]:
        check_stamped(values["junit"], force=values["force"])
    return Gate(minimums, read_baseline(values["baseline"]) if values["baseline"] else None, tolerances)


def apply_gate(gate: Gate, command: str, rows: Sequence[tuple[Source, Row]], junit: str | None) -> bool:
    """Print each fault, and return whether there was none."""
    verdicts = gate.judge(rows)
    for verdict in verdicts:
        for fault in verdict.faults:
            say(f"gate failed: {verdict.path}: {fault}")
    if junit:
        from denoise_cli.batch.results.junit import write_junit

        with writing(junit):
            write_junit(junit, command, verdicts)
    return not any(verdict.faults for verdict in verdicts)
