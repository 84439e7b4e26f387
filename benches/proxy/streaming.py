"""The workload that measures peak memory while a huge body passes through."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPResponse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BufferedIOBase
from itertools import repeat
from threading import Thread

from configs import Job
from errors import VoidRoundError
from processes import LOOPBACK, Address
from rounds import Figures, Rounds, alternate
from testbed import Testbed
from usage import peak_resident_kib, resident_kib

BLOCK = bytes(2**20)
BODY_MIB = 2048
SLOW_MIB = 5
DEADLINE_SECONDS = 120


def peak_memory(bed: Testbed, name: str) -> Rounds:
    transfers = {
        "2 GiB upload": _upload,
        "2 GiB download": _download,
        "2 GiB download read at 1 MiB a second": _read_slowly,
    }

    def measure(transfer: str) -> Figures:
        with (
            _run_upstream() as upstream,
            bed.start(name, Job([upstream])) as proxy,
            closing(HTTPConnection(*proxy.address, timeout=30)) as connection,
        ):
            _upload(connection, mib=0)
            before = resident_kib(proxy.pid)
            transfers[transfer](connection, BODY_MIB)
            return {"extra_mib": (peak_resident_kib(proxy.pid) - before) / 1024}

    return alternate(f"Streaming, {name}", list(transfers), 1, measure)


def _upload(connection: HTTPConnection, mib: int) -> None:
    connection.request("PUT", "/", _blocks(mib), {"Content-Length": str(mib * len(BLOCK))})
    _successful_response(connection).read()


def _download(connection: HTTPConnection, mib: int) -> None:
    connection.request("GET", f"/{mib}")
    _discard(_successful_response(connection), mib)


def _read_slowly(connection: HTTPConnection, mib: int) -> None:
    """Reads only the start: by then a proxy without back-pressure has buffered the rest."""
    connection.request("GET", f"/{mib}")
    with _successful_response(connection) as response:
        for _ in range(SLOW_MIB):
            _discard(response, 1)
            time.sleep(1)


def _successful_response(connection: HTTPConnection) -> HTTPResponse:
    response = connection.getresponse()
    if response.status != 200:
        raise VoidRoundError(f"status {response.status}")
    return response


def _blocks(mib: int) -> Iterator[bytes]:
    deadline = time.monotonic() + DEADLINE_SECONDS
    for block in repeat(BLOCK, mib):
        if time.monotonic() > deadline:
            raise TimeoutError("the transfer took too long")
        yield block


def _discard(body: BufferedIOBase, mib: int) -> None:
    for block in _blocks(mib):
        if body.read(len(block)) != block:
            raise ConnectionError("the body was cut short or changed")


class _Upstream(BaseHTTPRequestHandler):
    """nginx cannot take a whole upload before it answers without writing it to disk."""

    protocol_version = "HTTP/1.1"

    def handle(self) -> None:
        # The slow reader hangs up; any other broken transfer fails at the client too.
        with suppress(ConnectionError):
            super().handle()

    def do_PUT(self) -> None:
        _discard(self.rfile, int(self.headers.get("Content-Length", 0)) // len(BLOCK))
        self._respond(0)

    def do_GET(self) -> None:
        self._respond(int(self.path.removeprefix("/")))

    def _respond(self, mib: int) -> None:
        self.send_response_only(200)
        self.send_header("Content-Length", str(mib * len(BLOCK)))
        self.end_headers()
        self.wfile.writelines(_blocks(mib))


@contextmanager
def _run_upstream() -> Iterator[Address]:
    with ThreadingHTTPServer((LOOPBACK, 0), _Upstream) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield LOOPBACK, server.server_port
        finally:
            server.shutdown()
