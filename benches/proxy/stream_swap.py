"""The workload that measures the stall when a ring changes under many open streams."""

import os
import resource
import signal
from dataclasses import replace

import configs
import loadgen
from client import RATE, paced_latencies
from configs import Job
from errors import VoidRoundError
from latency import REBUILDS, percentiles
from processes import IDLE_PRIORITY, Address
from rounds import Figures, Rounds, repeat
from testbed import Proxy, Testbed

STREAMS = 10_000
AT_ONCE = 64
SPARE_DESCRIPTORS = 400
WARM_UP_SECONDS = 0.2
# Long enough for a stream that is only closed a second after its key moves.
WINDOW_SECONDS = 2
RELOAD_AT_SECONDS = 0.1
# By on_move, the least and the greatest share of streams to be closed. A fifth of the keys move.
CLOSED_SHARES = {"close": (0.1, 0.3), "hold": (0.0, 0.0)}
CONTROL, RELOAD = "no reload", "a reload that adds an upstream"


def stall(bed: Testbed, name: str, on_move: str) -> Rounds:
    descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    streams = min(STREAMS, (descriptors - SPARE_DESCRIPTORS) // 2)
    least, most = (share * streams for share in CLOSED_SHARES[on_move])
    settings = (f'on_move = "{on_move}"',)
    program = [*IDLE_PRIORITY, bed.loadgen]

    # The order is fixed, since a reload leaves fewer streams than it found.
    def measure_all(_: list[str]) -> dict[str, Figures]:
        with loadgen.run_upstreams(program, bed.directory, "websocket", count=5) as upstreams:
            job = Job(upstreams[:4], pool_settings=settings, probe_upstream=bed.upstreams[0])
            with (
                bed.start(name, job) as proxy,
                loadgen.idle_websockets(
                    program, bed.directory, proxy.address, streams, AT_ONCE
                ) as closed,
            ):
                paced_latencies(proxy.address, WARM_UP_SECONDS)
                control = _window(proxy, None) | {"closed_streams": closed()}
                reload = _window(proxy, upstreams) | {"closed_streams": closed()}
        if control["closed_streams"] or not least <= reload["closed_streams"] <= most:
            raise VoidRoundError(
                f"{control['closed_streams']} streams were closed before the reload,"
                f" and {reload['closed_streams']} after it"
            )
        return {CONTROL: control, RELOAD: reload}

    title = f'A swap under {streams:,} WebSockets, on_move = "{on_move}"'
    return repeat(title, [CONTROL, RELOAD], bed.rounds, measure_all)


def _window(proxy: Proxy, new_upstreams: list[Address] | None) -> Figures:
    def reload(request_number: int) -> None:
        if new_upstreams and request_number == round(RATE * RELOAD_AT_SECONDS):
            os.kill(proxy.pid, signal.SIGHUP)

    if new_upstreams:
        job = replace(proxy.job, upstreams=new_upstreams)
        proxy.config.write_text(configs.ringway(job, proxy.address, proxy.admin))
    before = proxy.metric_sum(REBUILDS)
    latencies = paced_latencies(proxy.address, WINDOW_SECONDS, reload)
    swaps = proxy.metric_sum(REBUILDS) - before
    if bool(swaps) != bool(new_upstreams):
        raise VoidRoundError(f"a window had {swaps:.0f} swaps")
    return {**percentiles(latencies), "longest_us": max(latencies) * 1e6}
