"""The quality gate's options, and what it prints."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import EVALUATE
from denoise_cli.batch.model.result_row import Row
from denoise_cli.batch.results.baseline import read_baseline
from denoise_cli.batch.results.gate import Gate, GateResult
from denoise_cli.batch.results.junit import check_junit, write_junit
from denoise_cli.batch.system.errors import UsageError
from denoise_cli.cli.console import say


def make_gate(command: str, values: Mapping[str, Any]) -> Gate:
    minimums: dict[str, Decimal] = dict(values["min"])
    maximums: dict[str, Decimal] = dict(values["max"])
    tolerances: dict[str, Decimal] = dict(values["tolerance"])
    if tolerances and not values["baseline"]:
        raise UsageError("--tolerance needs a --baseline to compare with")
    if not minimums and not maximums and not values["baseline"]:
        raise UsageError("--junit reports a gate; add --min, --max or --baseline")
    if not values["reference"] and (minimums or values["baseline"] or "rmse" in maximums):
        raise UsageError(
            "this gate needs --reference: figures against the input do not say how good a result is; "
            "without one, use --max with noise_left or detail_lost"
        )
    if command == EVALUATE and (unknown := [metric for metric in maximums if metric != "rmse"]):
        raise UsageError(f"{unknown[0]} is measured while denoising, so evaluate cannot bound it")
    if "rmse" in minimums:
        raise UsageError("--min rmse would ask for a worse result; use --max")
    if any(tolerance < 0 for tolerance in tolerances.values()):
        raise UsageError("--tolerance is how much worse a figure may be, so it cannot be negative")
    if values["junit"]:
        check_junit(values["junit"], force=values["force"])
    baseline = read_baseline(values["baseline"]) if values["baseline"] else None
    return Gate(minimums, maximums, baseline, tolerances)


def apply_gate(
    gate: Gate, command: str, rows: Sequence[tuple[InputFile, Row]], junit: str | None
) -> list[GateResult]:
    """Print each failure, and return the outcomes that have one."""
    outcomes = gate.judge(rows)
    for outcome in outcomes:
        for failure in outcome.failures:
            say(f"gate failed: {outcome.path}: {failure}")
    if junit:
        write_junit(junit, command, outcomes)
    return [outcome for outcome in outcomes if outcome.failures]
