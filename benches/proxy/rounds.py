"""Alternates contenders over short rounds, and compares them within each round."""

import http.client
import statistics
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from errors import VoidRoundError

Figures = dict[str, float]

FAILURES = (VoidRoundError, OSError, http.client.HTTPException)


@dataclass(frozen=True)
class Spread:
    median: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.median:.2f}× ({self.low:.2f} to {self.high:.2f})"


@dataclass
class Rounds:
    title: str
    valid: list[dict[str, Figures]] = field(default_factory=list)
    voided: list[str] = field(default_factory=list)

    @property
    def contenders(self) -> list[str]:
        return list(self.valid[0]) if self.valid else []

    def median(self, contender: str, figure: str) -> float:
        return statistics.median(each[contender][figure] for each in self.valid)

    def ratio(self, numerator: str, denominator: str, figure: str) -> Spread:
        ratios = [each[numerator][figure] / each[denominator][figure] for each in self.valid]
        return Spread(statistics.median(ratios), min(ratios), max(ratios))


def alternate(
    title: str, contenders: Sequence[str], count: int, measure: Callable[[str], Figures]
) -> Rounds:
    """Measures one contender after another in each round."""

    def named(name: str) -> Figures:
        try:
            return measure(name)
        except FAILURES as error:
            raise VoidRoundError(f"{name}: {error}") from error

    return repeat(title, contenders, count, lambda order: {name: named(name) for name in order})


def repeat(
    title: str,
    contenders: Sequence[str],
    count: int,
    measure_all: Callable[[list[str]], dict[str, Figures]],
) -> Rounds:
    rounds = Rounds(title)
    for index in range(count):
        print(f"{title}: round {index + 1} of {count}", file=sys.stderr)
        # Rotating the order keeps a drifting machine from favouring anyone.
        first = index % len(contenders)
        try:
            figures = measure_all([*contenders[first:], *contenders[:first]])
        except FAILURES as error:
            rounds.voided.append(f"round {index + 1}, {error}")
            print(f"  void: {error}", file=sys.stderr)
        else:
            rounds.valid.append({name: figures[name] for name in contenders})
    return rounds
