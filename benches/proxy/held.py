"""Workloads that measure what holding keys costs."""

import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import cpu
import loads
from backend import SMALL_PATHS
from configs import Job
from errors import VoidRoundError
from rounds import FAILURES, Figures, Rounds, alternate
from testbed import Proxy, Testbed
from usage import resident_kib

HOLD = 'on_move = "hold"'
HELD_KEYS = "ringway_upstream_held_keys"
MILLION = 1_000_000
CONTROL_KEYS = 50_000
COUNT_SECONDS = 5


def with_every_key_held(bed: Testbed, proxy: Proxy) -> Figures:
    figures = cpu.under(loads.keep_alive)(bed, proxy)
    if proxy.name in bed.ringways:
        _held_keys(proxy, at_least=len(SMALL_PATHS))
    return figures


def cost_per_request(bed: Testbed, name: str) -> Rounds:
    settings = {"the default": (), HOLD: (HOLD,)}

    def measure(variant: str) -> Figures:
        with bed.start(name, Job(bed.upstreams[:4], pool_settings=settings[variant])) as proxy:
            loads.keep_alive(bed, proxy, cpu.WARM_UP_SECONDS)
            figures = cpu.per_request(bed, proxy, loads.keep_alive, bed.seconds)
            if variant == HOLD:
                _held_keys(proxy, at_least=1)
            return figures

    return alternate(f"Holding 1,000 keys, {name}", list(settings), bed.rounds, measure)


def large_tables(bed: Testbed, name: str, sizes: Sequence[int]) -> Rounds:
    """Uses HTTP/2, which fills the table fastest: it sends many requests a system call."""
    title = f"Large tables of held keys, unary gRPC, {name}"
    variants: dict[str, tuple[Proxy, int, Figures]] = {}

    def measure(variant: str) -> Figures:
        proxy, keys, memory = variants[variant]
        load = partial(loads.grpc_calls, keys=keys)
        load(bed, proxy, cpu.WARM_UP_SECONDS)
        return cpu.per_request(bed, proxy, load, bed.seconds) | memory

    try:
        with bed.upstreams_for("grpc") as upstreams, ExitStack() as stack:
            job = Job(upstreams, http2=True, protocol="grpc")
            # Memory is counted from a process without a table, since one may be allocated at start.
            control = stack.enter_context(bed.start(name, job))
            loads.grpc_fill(bed, control, CONTROL_KEYS)
            control_kib = resident_kib(control.pid)
            variants["no held keys"] = control, sizes[0], {"held_keys": 0, "key_bytes": 0}
            for keys in sizes:
                print(f"{title}: filling one of {keys:,}", file=sys.stderr)
                settings = (HOLD, 'hold_for = "1h"', f"max_held_keys = {keys}")
                proxy = stack.enter_context(bed.start(name, replace(job, pool_settings=settings)))
                loads.grpc_fill(bed, proxy, keys)
                # A table in shards may start to evict a little short of its limit.
                held = _held_keys(proxy, at_least=0.95 * keys)
                key_bytes = 1024 * (resident_kib(proxy.pid) - control_kib) / held
                memory = {"held_keys": held, "key_bytes": key_bytes}
                variants[f"{keys:,} keys"] = proxy, keys, memory
            return alternate(title, list(variants), bed.rounds, measure)
    except FAILURES as error:
        return Rounds(title, voided=[str(error)])


def _held_keys(proxy: Proxy, at_least: float) -> float:
    deadline = time.monotonic() + COUNT_SECONDS
    while (held := proxy.metric_sum(HELD_KEYS)) < at_least:
        if time.monotonic() > deadline:
            raise VoidRoundError(f"{held:,.0f} keys are held, not {at_least:,.0f} or more")
        time.sleep(0.1)
    return held
