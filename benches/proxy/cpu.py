"""Workloads that measure CPU time per request."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import loads
from configs import Job, Protocol
from errors import VoidRoundError
from rounds import Figures, Rounds, alternate
from testbed import RELAY, SPLICING, Proxy, Testbed
from usage import CpuTime, cpu_time, worker_nanoseconds

WARM_UP_SECONDS = 0.3
HEALTH_INTERVAL_SECONDS = 2

Measure = Callable[[Testbed, Proxy], Figures]


@dataclass(frozen=True)
class AgainstPeers:
    title: str
    measure: Measure
    tls: bool = False
    http2: bool = False
    protocol: Protocol = "http"
    hold: bool = False
    splice: bool = False
    relay: bool = False

    def __call__(self, bed: Testbed) -> list[Rounds]:
        names = list(bed.programs)
        if self.splice and "haproxy" in names:
            names.append(SPLICING)
        if self.relay and bed.relay:
            names.append(RELAY)
        with bed.upstreams_for(self.protocol) as upstreams:
            tls = bed.tls if self.tls else None
            job = Job(upstreams, tls, self.http2, protocol=self.protocol, hold=self.hold)

            def measure(name: str) -> Figures:
                with bed.start(name, job) as proxy:
                    return self.measure(bed, proxy)

            return [alternate(self.title, names, bed.rounds, measure)]


def under(load: loads.Load) -> Measure:
    def measure(bed: Testbed, proxy: Proxy) -> Figures:
        load(bed, proxy, WARM_UP_SECONDS)
        return per_request(bed, proxy, load, bed.seconds)

    return measure


def after_handshakes(bed: Testbed, proxy: Proxy) -> Figures:
    """64 TLS handshakes would be several percent of a short round."""
    starts: list[CpuTime] = []
    requests = loads.keep_alive_once_warm(
        bed, proxy, bed.seconds, lambda: starts.append(cpu_time(proxy.pid))
    )
    return {**cpu_time(proxy.pid).per_request_since(starts[0], requests), "requests": requests}


def many_upstreams(bed: Testbed, name: str) -> Rounds:
    jobs = {"4 upstreams": Job(bed.upstreams[:4]), "1,000 upstreams": Job(bed.upstreams)}
    # Whole intervals, so that every round pays for the same share of health checks.
    seconds = math.ceil(bed.seconds / HEALTH_INTERVAL_SECONDS) * HEALTH_INTERVAL_SECONDS

    def measure(variant: str) -> Figures:
        with bed.start(name, jobs[variant]) as proxy:
            loads.keep_alive(bed, proxy, 3 * WARM_UP_SECONDS)
            return per_request(bed, proxy, loads.keep_alive, seconds)

    return alternate(f"Pool size, {name}", list(jobs), bed.rounds, measure)


def two_workers(bed: Testbed, name: str) -> Rounds:
    workers = {"1 worker": 1, "2 workers": 2}

    def measure(variant: str) -> Figures:
        # Both variants get two CPUs: on one, workers could never contend.
        with bed.start(name, Job(bed.upstreams[:4], workers=workers[variant]), cpus=2) as proxy:
            loads.keep_alive(bed, proxy, WARM_UP_SECONDS)
            before = worker_nanoseconds(proxy.pid)
            if len(before) != workers[variant]:
                raise VoidRoundError(f"found {len(before)} threads named worker-N")
            figures = per_request(bed, proxy, loads.keep_alive, bed.seconds)
            after = worker_nanoseconds(proxy.pid)
        spent = [after[thread] - before[thread] for thread in before]
        return {**figures, "busiest_percent": 100 * max(spent) / max(sum(spent), 1)}

    return alternate(f"Workers, {name}", list(workers), bed.rounds, measure)


def per_request(bed: Testbed, proxy: Proxy, load: loads.Load, seconds: float) -> Figures:
    start = cpu_time(proxy.pid)
    requests = load(bed, proxy, seconds)
    return {**cpu_time(proxy.pid).per_request_since(start, requests), "requests": requests}
