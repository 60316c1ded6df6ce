"""Time rivals in turn, and print Markdown tables."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from statistics import median
from time import perf_counter
from typing import Any

MOST_ROUNDS = 51


@dataclass(frozen=True)
class Timing:
    seconds: float
    result: Any
    rounds: int


def race(*rivals: Callable[[], Any], budget: float = 3, rounds: int = 3) -> list[Timing]:
    """Each rival's median time, over at least `rounds` turns and as many more as `budget` seconds allow.

    Taking turns spreads any drift in the machine's speed over all of them. The caller warms them up.
    """
    times: list[list[float]] = [[] for _ in rivals]
    results: list[Any] = [None] * len(rivals)
    while len(times[0]) < rounds or (sum(map(sum, times)) < budget and len(times[0]) < MOST_ROUNDS):
        for index, rival in enumerate(rivals):
            start = perf_counter()
            result = rival()
            times[index].append(perf_counter() - start)
            results[index] = result
    return [Timing(median(taken), result, len(taken)) for taken, result in zip(times, results, strict=True)]


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def at_least(value: float, target: float) -> str:
    return f"{value:.2f} (at least {target:g}{'' if value >= target else ': MISSED'})"


def at_most(value: float, target: float) -> str:
    return f"{value:.2f} (at most {target:g}{'' if value <= target else ': MISSED'})"


def without_targets(text: str) -> str:
    """Keep only the value of each cell that `at_least` or `at_most` wrote."""
    return re.sub(r" \(at (?:least|most) [\d.e+-]+(?:: MISSED)?\)", "", text)


def header(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |")


def duel_header() -> None:
    header(
        "Ours",
        "Input",
        "Peer",
        "Our time",
        "Peer's time",
        "Times as fast",
        "Our PSNR",
        "Peer's PSNR",
        "Rounds",
    )


def duel_row(
    names: tuple[str, str, str], timings: list[Timing], target: float, psnrs: Iterable[float]
) -> None:
    ours, peer = timings
    scores = [f"{psnr:.2f}" for psnr in psnrs] or ["", ""]
    ratio = at_least(peer.seconds / ours.seconds, target)
    row(*names, duration(ours.seconds), duration(peer.seconds), ratio, *scores, ours.rounds)
