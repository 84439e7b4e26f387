"""Compares a cost of Ringway's with another proxy's. Above 1×, Ringway is cheaper."""

from dataclasses import dataclass

from rounds import Rounds, Spread
from testbed import PEERS, RELAY, SPLICING

NAMES = {
    "ringway": "Ringway",
    "baseline": "Baseline",
    "haproxy": "HAProxy",
    SPLICING: "HAProxy, splicing",
    RELAY: "Bare relay",
}


@dataclass(frozen=True)
class Advantage:
    title: str
    rival: str
    ratio: Spread
    # The relay's ratio against the same rival, where it took part.
    limit: Spread | None
    # The baseline's, likewise.
    baseline: Spread | None


def display_name(contender: str) -> str:
    return NAMES.get(contender, contender)


def advantages(rounds: Rounds, cost: str) -> list[Advantage]:
    """Against the best peer, then against the baseline, where each took part."""
    if "ringway" not in rounds.contenders:
        return []
    # The best peer is chosen once. Choosing it in each round would select for noise.
    peers = [name for name in rounds.contenders if name in (*PEERS, SPLICING)]
    rivals = sorted(peers, key=lambda peer: rounds.median(peer, cost))[:1]
    if "baseline" in rounds.contenders:
        rivals.append("baseline")

    def beside(other: str, rival: str) -> Spread | None:
        took_part = other in rounds.contenders and other != rival
        return rounds.ratio(rival, other, cost) if took_part else None

    return [
        Advantage(
            rounds.title,
            display_name(rival),
            rounds.ratio(rival, "ringway", cost),
            limit=beside(RELAY, rival),
            baseline=beside("baseline", rival),
        )
        for rival in rivals
    ]
