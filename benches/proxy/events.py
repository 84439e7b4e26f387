"""The workload that measures CPU time per event on many open event streams."""

import math

import loadgen
from configs import Job
from processes import authority, spawn, wait_for_line
from rounds import Figures, Rounds, alternate
from testbed import Testbed, fetch
from usage import cpu_time

STREAMS = 5_000
# What benches/loadgen's rate comes to for each stream.
EVENTS_PER_SECOND = 4
# An upstream answers a call to publish when it is done, and `fetch` does not wait for long.
MOST_EVENTS_PER_CALL = 8


def against_peers(bed: Testbed) -> list[Rounds]:
    title = f"Events on {STREAMS:,} event streams"
    return [alternate(title, list(bed.programs), bed.rounds, lambda name: _measure(bed, name))]


def _measure(bed: Testbed, name: str) -> Figures:
    log = bed.directory / "events-listen.log"
    events_each = math.ceil(bed.seconds * EVENTS_PER_SECOND)
    with (
        loadgen.run_upstreams([bed.loadgen], bed.directory, "events") as upstreams,
        bed.start(name, Job(upstreams, protocol="events")) as proxy,
        spawn([bed.loadgen, "events-listen", authority(proxy.address), str(STREAMS)], log) as load,
    ):
        wait_for_line(load, log, "open")
        fetch(upstreams[0], "/publish/1")
        wait_for_line(load, log, "received 1")
        start = cpu_time(proxy.pid)
        for left in range(events_each, 0, -MOST_EVENTS_PER_CALL):
            fetch(upstreams[0], f"/publish/{min(left, MOST_EVENTS_PER_CALL)}")
        wait_for_line(load, log, f"received {1 + events_each}")
        events = events_each * STREAMS
        return {**cpu_time(proxy.pid).per_request_since(start, events), "requests": events}
