"""Workloads that measure latency at a fixed rate."""

import math
import os
import signal
import statistics
from collections.abc import Callable
from contextlib import ExitStack

import configs
from client import RATE, paced_latencies
from configs import Job
from errors import VoidRoundError
from rounds import Figures, Rounds, repeat
from testbed import Proxy, Testbed

# A machine stalls in bursts, which decide a p99. Short turns spread them over all proxies.
TURN_SECONDS = 0.1
REBUILDS = "ringway_ring_rebuilds_total"

Turn = Callable[[], list[float]]


def against_peers(bed: Testbed) -> list[Rounds]:
    def measure_all(names: list[str]) -> dict[str, Figures]:
        with ExitStack() as stack:
            proxies = [stack.enter_context(bed.start(n, Job(bed.upstreams[:4]))) for n in names]
            return _take_turns(bed, {proxy.name: _plain_turn(proxy) for proxy in proxies})

    title = f"HTTP/1.1, 1 KiB, {RATE:,} requests a second"
    return [repeat(title, list(bed.programs), bed.rounds, measure_all)]


def ring_swaps(bed: Testbed, name: str) -> Rounds:
    swapping = {"no swaps": False, "a swap every 100 ms": True}

    def measure_all(variants: list[str]) -> dict[str, Figures]:
        with bed.start(name, Job(bed.upstreams[:4])) as proxy:
            return _take_turns(bed, {each: _swap_turn(proxy, swapping[each]) for each in variants})

    return repeat(f"Ring swaps, {name}", list(swapping), bed.rounds, measure_all)


def _take_turns(bed: Testbed, turns: dict[str, Turn]) -> dict[str, Figures]:
    for warm_up in turns.values():
        warm_up()
    latencies: dict[str, list[float]] = {name: [] for name in turns}
    for _ in range(math.ceil(bed.seconds / TURN_SECONDS)):
        for name, turn in turns.items():
            latencies[name] += turn()
    return {name: percentiles(samples) for name, samples in latencies.items()}


def _plain_turn(proxy: Proxy) -> Turn:
    return lambda: paced_latencies(proxy.address, TURN_SECONDS)


def _swap_turn(proxy: Proxy, swap: bool) -> Turn:
    """Each turn has one early reload. The control does the same but sends no signal."""

    def reload(request_number: int) -> None:
        if swap and request_number == 10:
            os.kill(proxy.pid, signal.SIGHUP)

    def turn() -> list[float]:
        before = proxy.metric_sum(REBUILDS)
        weight = 2 + int(before) % 2
        proxy.config.write_text(configs.ringway(proxy.job, proxy.address, proxy.admin, weight))
        latencies = paced_latencies(proxy.address, TURN_SECONDS, reload)
        if (swaps := proxy.metric_sum(REBUILDS) - before) != swap:
            raise VoidRoundError(f"a turn had {swaps:.0f} swaps")
        return latencies

    return turn


def percentiles(latencies: list[float]) -> Figures:
    cuts = statistics.quantiles(latencies, n=100, method="inclusive")
    return {"p99_us": cuts[98] * 1e6, "p50_us": cuts[49] * 1e6}
