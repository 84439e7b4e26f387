"""Closed-loop loads. Each runs for about `seconds` and returns the requests that it made."""

import math
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from backend import LARGE_PATHS, SMALL_PATHS
from errors import VoidRoundError
from processes import Process, authority, spawn
from testbed import Proxy, Testbed

Load = Callable[[Testbed, Proxy, float], int]

GRACE_SECONDS = 30
WARM_UP_RESPONSES = 5_000
SLOWEST_FILL_RATE = 20_000
RESULT = r"result: (\d+) done, (\d+) failed"
# What Chrome adds to a script's request, beside Host and User-Agent.
BROWSER_HEADERS = {
    "sec-ch-ua": '"Chromium";v="130", "Google Chrome";v="130", "Not?A_Brand";v="99"',
    "sec-ch-ua-mobile": "?0",
    "sec-ch-ua-platform": '"Linux"',
    "Accept": "application/json, text/plain, */*",
    "Sec-Fetch-Site": "same-origin",
    "Sec-Fetch-Mode": "cors",
    "Sec-Fetch-Dest": "empty",
    "Referer": "https://localhost/rooms/general",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-US,en;q=0.9",
    "Cookie": "session=6f1c0a9e4b7d42c8a35e90d1f2b6c874; theme=dark; consent=1",
}
BROWSER_OPTIONS = [f"-H{name}: {value}" for name, value in BROWSER_HEADERS.items()]


def keep_alive(bed: Testbed, proxy: Proxy, seconds: float) -> int:
    return _wrk(bed, proxy, seconds, ["-c64"])


def keep_alive_once_warm(
    bed: Testbed, proxy: Proxy, seconds: float, on_warm: Callable[[], None]
) -> int:
    """Warms up on the connections that it then uses, and counts from the call to `on_warm`."""
    log, gate = bed.directory / "wrk.log", bed.directory / "wrk.gate"
    gate.unlink(missing_ok=True)
    os.mkfifo(gate)
    command = [*_wrk_command(bed, proxy, seconds, ["-c64"]), str(gate), str(WARM_UP_RESPONSES)]
    with spawn(command, log, bed.tls.client_env) as wrk:
        with os.fdopen(_open_once_read(gate), "wb"):
            on_warm()
        return _all_succeeded(_stop_wrk_after(wrk, log, seconds) - WARM_UP_RESPONSES, 0)


def browsers(bed: Testbed, proxy: Proxy, seconds: float) -> int:
    return _wrk(bed, proxy, seconds, ["-c64", *BROWSER_OPTIONS])


def light(bed: Testbed, proxy: Proxy, seconds: float) -> int:
    return _wrk(bed, proxy, seconds, ["-c4"])


def multiplexed(bed: Testbed, proxy: Proxy, seconds: float) -> int:
    return _h2load(bed, proxy, seconds, SMALL_PATHS, ["-c8", "-m16", _duration(seconds)])


def large_responses(bed: Testbed, proxy: Proxy, seconds: float) -> int:
    return _h2load(bed, proxy, seconds, LARGE_PATHS, ["--h1", "-c8", _duration(seconds)])


def counted(bed: Testbed, proxy: Proxy, requests: int, options: list[str]) -> int:
    """Makes a fixed number of requests, however slow the proxy is."""
    return _h2load(bed, proxy, GRACE_SECONDS, SMALL_PATHS, [*options, f"-n{requests}"])


def new_connections(bed: Testbed, proxy: Proxy, seconds: float) -> int:
    script = Path(__file__).with_name("reconnect.py")
    command = [sys.executable, str(script), proxy.scheme, str(proxy.address[1]), str(seconds)]
    log = bed.directory / "reconnect.log"
    with spawn(command, log, bed.tls.client_env) as client:
        done, failed = counts(client, log, RESULT, seconds + GRACE_SECONDS)
    return _all_succeeded(done, failed)


def websocket_echoes(bed: Testbed, proxy: Proxy, seconds: float) -> int:
    return _rig(bed, proxy, "websocket-load", [seconds], seconds)


def grpc_calls(bed: Testbed, proxy: Proxy, seconds: float, keys: int = len(SMALL_PATHS)) -> int:
    return _rig(bed, proxy, "grpc-load", [seconds, keys], seconds)


def grpc_fill(bed: Testbed, proxy: Proxy, keys: int) -> int:
    """Makes one bodiless request with each key that `grpc_calls` can use."""
    return _rig(bed, proxy, "grpc-fill", [keys], keys / SLOWEST_FILL_RATE)


def _wrk(bed: Testbed, proxy: Proxy, seconds: float, options: list[str]) -> int:
    log = bed.directory / "wrk.log"
    with spawn(_wrk_command(bed, proxy, seconds, options), log, bed.tls.client_env) as wrk:
        return _stop_wrk_after(wrk, log, seconds)


def _wrk_command(bed: Testbed, proxy: Proxy, seconds: float, options: list[str]) -> list[str]:
    # h2load's connections would walk the paths in step, all at one upstream at a time.
    script = Path(__file__).with_name("paths.lua")
    limit = f"-d{math.ceil(seconds) + GRACE_SECONDS}s"
    paths = _path_file(bed, SMALL_PATHS)
    return ["wrk", "-t1", *options, limit, "-s", str(script), proxy.url, "--", paths]


def _stop_wrk_after(wrk: Process, log: Path, seconds: float) -> int:
    # wrk's own duration is in whole seconds.
    time.sleep(seconds)
    wrk.send_signal(signal.SIGINT)
    done, failed = counts(wrk, log, RESULT, GRACE_SECONDS)
    return _all_succeeded(done, failed)


def _open_once_read(fifo: Path) -> int:
    deadline = time.monotonic() + GRACE_SECONDS
    while time.monotonic() < deadline:
        # This fails for as long as nobody reads.
        with suppress(OSError):
            return os.open(fifo, os.O_WRONLY | os.O_NONBLOCK)
        time.sleep(0.01)
    raise VoidRoundError("wrk did not get through its warm-up")


def _rig(bed: Testbed, proxy: Proxy, role: str, arguments: list[float], seconds: float) -> int:
    log = bed.directory / f"{role}.log"
    with spawn([bed.loadgen, role, authority(proxy.address), *map(str, arguments)], log) as client:
        done, failed = counts(client, log, RESULT, seconds + GRACE_SECONDS)
    return _all_succeeded(done, failed)


def _h2load(
    bed: Testbed, proxy: Proxy, seconds: float, paths: list[str], options: list[str]
) -> int:
    command = ["h2load", *options, "-B", proxy.url, "-i", _path_file(bed, paths)]
    pattern = r"(?s)(\d+) succeeded, (\d+) failed.* (\d+) 3xx, (\d+) 4xx, (\d+) 5xx"
    log = bed.directory / "h2load.log"
    with spawn(command, log) as h2load:
        done, failed, *not_2xx = counts(h2load, log, pattern, seconds + GRACE_SECONDS)
    # h2load counts 4xx and 5xx as failed too, but 3xx as a success.
    return _all_succeeded(done, max(failed, sum(not_2xx)))


def _duration(seconds: float) -> str:
    return f"-D{math.ceil(seconds * 1000)}ms"


def _path_file(bed: Testbed, paths: list[str]) -> str:
    file = bed.directory / "paths.txt"
    file.write_text("\n".join(paths) + "\n")
    return str(file)


def counts(process: Process, log: Path, pattern: str, timeout: float) -> list[int]:
    try:
        process.wait(timeout)
    except subprocess.TimeoutExpired:
        raise VoidRoundError(f"{log.stem} did not finish") from None
    output = log.read_text()
    if not (summary := re.search(pattern, output)):
        raise VoidRoundError(f"{log.stem} gave no result: {output[-200:]!r}")
    return [int(count) for count in summary.groups()]


def _all_succeeded(done: int, failed: int) -> int:
    if failed:
        raise VoidRoundError(f"{failed} requests failed or were not 2xx")
    if not done:
        raise VoidRoundError("no request was answered")
    return done
