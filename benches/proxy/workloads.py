"""The list of workloads."""

from collections.abc import Callable
from functools import partial

import bystander
import cpu
import events
import held
import idle
import instructions
import latency
import loads
import stream_swap
import streaming
from cpu import AgainstPeers, under
from rounds import Rounds
from testbed import Testbed

Workload = Callable[[Testbed], list[Rounds]]


def _ringway_only(measure: Callable[[Testbed, str], Rounds]) -> Workload:
    return lambda bed: [measure(bed, name) for name in bed.ringways]


def _without_baseline(*measures: Callable[[Testbed, str], Rounds]) -> Workload:
    """For settings that an older Ringway would refuse."""
    return lambda bed: [each(bed, "ringway") for each in measures if "ringway" in bed.programs]


CPU_WORKLOADS: dict[str, Workload] = {
    "http1": AgainstPeers("HTTP/1.1, 64 connections, 1 KiB", under(loads.keep_alive), relay=True),
    "stick-table": AgainstPeers("HTTP/1.1, 1,000 held keys", held.with_every_key_held, hold=True),
    "browser": AgainstPeers("HTTP/1.1, a browser's headers", under(loads.browsers), relay=True),
    "light": AgainstPeers("HTTP/1.1, 4 connections", under(loads.light), relay=True),
    "http2": AgainstPeers(
        "HTTP/2, 8 connections × 16 streams", under(loads.multiplexed), http2=True
    ),
    "tls": AgainstPeers("TLS 1.3, HTTP/1.1, 64 connections", cpu.after_handshakes, tls=True),
    "large": AgainstPeers(
        "1 MiB responses, 8 connections", under(loads.large_responses), splice=True, relay=True
    ),
    "connect": AgainstPeers("A new connection per request", under(loads.new_connections)),
    "connect-tls": AgainstPeers(
        "A new TLS connection per request", under(loads.new_connections), tls=True
    ),
    "websocket": AgainstPeers(
        "WebSocket echoes of 64 bytes",
        under(loads.websocket_echoes),
        protocol="websocket",
        splice=True,
    ),
    "events": events.against_peers,
    "grpc": AgainstPeers(
        "Unary gRPC, 8 connections × 16 calls", under(loads.grpc_calls), http2=True, protocol="grpc"
    ),
}

WORKLOADS: dict[str, Workload] = {
    **CPU_WORKLOADS,
    "latency": latency.against_peers,
    "idle": idle.against_peers,
    "idle-websocket": idle.websockets,
    "upstreams": lambda bed: [cpu.many_upstreams(bed, name) for name in bed.programs],
    "swap": _ringway_only(latency.ring_swaps),
    "workers": _ringway_only(cpu.two_workers),
    "streaming": _ringway_only(streaming.peak_memory),
    "bystander": lambda bed: [
        bystander.beside_heavy_clients(bed, name) for name in bed.programs if name != "haproxy"
    ],
    "hold": _without_baseline(held.cost_per_request),
    "million-keys": _ringway_only(partial(held.large_tables, sizes=[held.MILLION])),
    "held-keys": _without_baseline(
        partial(held.large_tables, sizes=[held.MILLION, 10 * held.MILLION])
    ),
    "stream-swap": _without_baseline(
        *(partial(stream_swap.stall, on_move=each) for each in stream_swap.CLOSED_SHARES)
    ),
    "instructions": instructions.against_peers,
}
ON_REQUEST = ("hold", "million-keys", "held-keys", "stream-swap", "instructions")
# `--only summary` stands for these.
SUMMARY = (
    *("http1", "stick-table", "light", "http2", "tls", "connect-tls"),
    *("large", "websocket", "events", "latency", "million-keys"),
)


def needs_rig(workload: str, relay: bool) -> bool:
    if isinstance(spec := WORKLOADS[workload], AgainstPeers):
        return spec.protocol != "http" or (spec.relay and relay)
    return workload in ("events", "idle-websocket", "million-keys", "held-keys", "stream-swap")
