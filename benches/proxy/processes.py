"""Starts child processes and makes sure that they end."""

import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from errors import SetupError, VoidRoundError

LOOPBACK = "127.0.0.1"
START_SECONDS = 30
STOP_SECONDS = 3
# For what shares a CPU with a probe: it runs only when the probe has nothing to do.
IDLE_PRIORITY = ("chrt", "--idle", "0")

Address = tuple[str, int]
Process = subprocess.Popen[bytes]


@contextmanager
def spawn(
    command: Sequence[str], log: Path, env: dict[str, str] | None = None
) -> Iterator[Process]:
    # In a group of its own, a child does not see Ctrl-C and is stopped in order from here.
    # It stays in this session, since Linux's autogroups ignore priority between sessions.
    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=env,
            process_group=0,
        )
    try:
        yield process
    finally:
        try:
            process.terminate()
            process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            pass
        finally:
            process.kill()
            process.wait()


def wait_until_ready(process: Process, log: Path, is_ready: Callable[[], bool]) -> None:
    deadline = time.monotonic() + START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        if is_ready():
            return
        time.sleep(0.02)
    problem = "was not ready in time" if process.poll() is None else "exited at its start"
    raise SetupError(f"{log.stem} {problem}\n{log.read_text()[-2000:]}".rstrip())


def wait_for_line(load: Process, log: Path, line: str) -> None:
    """If the load does not start, only this round is discarded."""
    try:
        wait_until_ready(load, log, lambda: line in log.read_text().splitlines())
    except SetupError as error:
        raise VoidRoundError(" ".join(str(error).split())[:300]) from None


def accepts_connections(address: Address) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex(address) == 0


def free_addresses() -> tuple[Address, Address]:
    """Returns two addresses at once, because separate calls could get the same port."""
    with (
        socket.create_server((LOOPBACK, 0)) as first,
        socket.create_server((LOOPBACK, 0)) as second,
    ):
        return first.getsockname(), second.getsockname()


def authority(address: Address) -> str:
    return f"{address[0]}:{address[1]}"
