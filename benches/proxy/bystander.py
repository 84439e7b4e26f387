"""The workload that measures what one heavy client costs another on the same worker."""

import signal
import sys
import time
from pathlib import Path

import loads
from client import Connection
from configs import Job
from latency import percentiles
from processes import (
    IDLE_PRIORITY,
    accepts_connections,
    free_addresses,
    spawn,
    wait_for_line,
    wait_until_ready,
)
from rounds import Figures, Rounds, alternate
from testbed import Proxy, Testbed

HEAVY = [*IDLE_PRIORITY, sys.executable, str(Path(__file__).with_name("heavy.py"))]
WARM_UP_SECONDS = 0.1
PAUSE_SECONDS = 0.001
# The heavy client's role in each variant.
VARIANTS = {
    "no other client": None,
    "a large download": "large",
    "a download in 10-byte chunks": "chunks",
    "pipelined refusals": "refusals",
}


def beside_heavy_clients(bed: Testbed, name: str) -> Rounds:
    upstream, _ = free_addresses()
    job = Job([upstream], probe_upstream=bed.upstreams[0])

    def measure(variant: str) -> Figures:
        # Each variant gets a new proxy, which has no backlog from the previous one.
        with bed.start(name, job) as proxy:
            _latencies(proxy, WARM_UP_SECONDS)
            if role := VARIANTS[variant]:
                return _probe_beside(bed, proxy, role)
            return {**_probe(bed, proxy), "heavy_mib_per_second": 0}

    log = bed.directory / "heavy-upstream.log"
    with spawn([*HEAVY, "upstream", str(upstream[1])], log) as process:
        wait_until_ready(process, log, lambda: accepts_connections(upstream))
        return alternate(f"A bystander, {name}", list(VARIANTS), bed.rounds, measure)


def _probe_beside(bed: Testbed, proxy: Proxy, role: str) -> Figures:
    log = bed.directory / "heavy-client.log"
    with spawn([*HEAVY, role, str(proxy.address[1])], log) as client:
        wait_for_line(client, log, "started")
        figures = _probe(bed, proxy)
        client.send_signal(signal.SIGINT)
        (rate,) = loads.counts(client, log, r"result: (\d+) bytes", loads.GRACE_SECONDS)
    return {**figures, "heavy_mib_per_second": rate / 2**20}


def _probe(bed: Testbed, proxy: Proxy) -> Figures:
    # Each proxy has four variants, so each runs for half the usual time.
    return percentiles(_latencies(proxy, bed.seconds / 2))


def _latencies(proxy: Proxy, seconds: float) -> list[float]:
    """One request at a time, so that the probe waits for the other client and never for itself."""
    latencies: list[float] = []
    with Connection(proxy.address) as connection:
        connection.exchange(0)
        deadline = time.perf_counter() + seconds
        while (start := time.perf_counter()) < deadline or len(latencies) < 2:
            connection.exchange(len(latencies))
            latencies.append(time.perf_counter() - start)
            time.sleep(PAUSE_SECONDS)
    return latencies
