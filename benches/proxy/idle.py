"""Workloads that measure memory per idle connection."""

import select
import time
from contextlib import ExitStack

import loadgen
from client import Connection
from configs import Job
from errors import VoidRoundError
from rounds import Figures, Rounds, alternate
from testbed import Testbed
from usage import resident_kib

CONNECTIONS = 8_000
OPENED_PER_SECOND = 500
WARM_UP_REQUESTS = 200
WARM_UP_WEBSOCKETS = 16
SETTLE_SECONDS = 2
DEADLINE_SECONDS = 60


def against_peers(bed: Testbed) -> list[Rounds]:
    title = f"{CONNECTIONS:,} idle connections"
    # Memory does not depend on the machine's noise, so one round is enough.
    return [alternate(title, list(bed.programs), 1, lambda name: _measure(bed, name))]


def websockets(bed: Testbed) -> list[Rounds]:
    title = f"{CONNECTIONS:,} idle WebSockets, each with both its sockets"
    return [alternate(title, list(bed.programs), 1, lambda name: _measure_websockets(bed, name))]


def _measure_websockets(bed: Testbed, name: str) -> Figures:
    with (
        bed.upstreams_for("websocket") as upstreams,
        bed.start(name, Job(upstreams, protocol="websocket")) as proxy,
        # These stay open, so that they leave no freed memory for the others to reuse.
        loadgen.idle_websockets([bed.loadgen], bed.directory, proxy.address, WARM_UP_WEBSOCKETS),
    ):
        before = resident_kib(proxy.pid)
        with loadgen.idle_websockets(
            [bed.loadgen], bed.directory, proxy.address, CONNECTIONS
        ) as closed:
            time.sleep(SETTLE_SECONDS)
            growth = resident_kib(proxy.pid) - before
            if lost := closed():
                raise VoidRoundError(f"{lost} idle WebSockets were closed")
    return {"connection_kib": growth / CONNECTIONS}


def _measure(bed: Testbed, name: str) -> Figures:
    with bed.start(name, Job(bed.upstreams[:4])) as proxy, ExitStack() as connections:
        # One connection only: more would leave freed memory for the idle ones to reuse.
        with Connection(proxy.address) as connection:
            for number in range(WARM_UP_REQUESTS):
                connection.exchange(number)
        before = resident_kib(proxy.pid)
        closed = select.poll()
        start = time.monotonic()
        for number in range(CONNECTIONS):
            elapsed = time.monotonic() - start
            if elapsed > DEADLINE_SECONDS:
                raise VoidRoundError(f"only {number} connections opened in time")
            time.sleep(max(number / OPENED_PER_SECOND - elapsed, 0))
            connection = connections.enter_context(Connection(proxy.address))
            connection.exchange(number)
            closed.register(connection, select.POLLIN)
        time.sleep(SETTLE_SECONDS)
        growth = resident_kib(proxy.pid) - before
        if lost := closed.poll(0):
            raise VoidRoundError(f"{len(lost)} idle connections were closed")
    return {"connection_kib": growth / CONNECTIONS}
