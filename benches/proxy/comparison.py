"""Compares a cost of Ringway's with another proxy's. Above 1×, Ringway is cheaper."""

from dataclasses import dataclass

from rounds import Rounds, Spread
from testbed import PEERS, RELAY

NAMES = {"ringway": "Ringway", "baseline": "Baseline", "haproxy": "HAProxy", RELAY: "Bare relay"}


@dataclass(frozen=True)
class Advantage:
    title: str
    rival: str
    ratio: Spread
    # The relay's ratio against the same rival, where it took part.
    limit: Spread | None


def display_name(contender: str) -> str:
    return NAMES.get(contender, contender)


def advantages(rounds: Rounds, cost: str) -> list[Advantage]:
    """Against the best peer, then against the baseline, where each took part."""
    if "ringway" not in rounds.contenders:
        return []
    # The best peer is chosen once. Choosing it in each round would select for noise.
    peers = [name for name in rounds.contenders if name in PEERS]
    rivals = sorted(peers, key=lambda peer: rounds.median(peer, cost))[:1]
    if "baseline" in rounds.contenders:
        rivals.append("baseline")
    return [
        Advantage(
            rounds.title,
            display_name(rival),
            rounds.ratio(rival, "ringway", cost),
            rounds.ratio(rival, RELAY, cost) if RELAY in rounds.contenders else None,
        )
        for rival in rivals
    ]
