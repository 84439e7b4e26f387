"""Builds benches/loadgen, and runs its upstreams and its idle WebSockets."""

import json
import shutil
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from errors import SetupError
from machine import ROOT
from processes import (
    Address,
    accepts_connections,
    authority,
    free_addresses,
    spawn,
    wait_for_line,
    wait_until_ready,
)

# With versions, since Cargo.lock may hold a crate in two.
CRATES = {
    "bytes": "1",
    "fastrand": "2",
    "h2": "0.4",
    "http": "1",
    "rustix": "1",
    "slab": "0.4",
    "tokio": "1",
}


def build() -> Path:
    """Cargo builds only its crates: as a bench target it would wait for all of Ringway."""
    if not shutil.which("cargo"):
        raise SetupError("cargo is missing; the chosen workloads need benches/loadgen")
    target = ROOT / "target" / "loadgen"
    messages = _run(
        *("cargo", "build", "--release", "--locked", f"--target-dir={target}"),
        *("--config=profile.release.lto=false", "--message-format=json-render-diagnostics"),
        *(f"--package={crate}@{version}" for crate, version in CRATES.items()),
    )
    libraries = {
        message["target"]["name"]: Path(file)
        for message in map(json.loads, messages.splitlines())
        for file in message.get("filenames", [])
        if file.endswith(".rlib")
    }
    binary, sources = target / "loadgen", ROOT / "benches" / "loadgen"
    changed = max(file.stat().st_mtime for file in [*sources.iterdir(), *libraries.values()])
    if not binary.exists() or binary.stat().st_mtime < changed:
        _run(
            *("rustc", "--edition=2024", "-O", str(sources / "main.rs"), "-o", str(binary)),
            *{f"-Ldependency={file.parent}" for file in libraries.values()},
            *(f"--extern={crate}={libraries[crate]}" for crate in CRATES),
        )
    return binary


def _run(*command: str) -> str:
    result = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    if result.returncode != 0:
        raise SetupError(f"{command[0]} could not build benches/loadgen")
    return result.stdout


@contextmanager
def run_upstreams(
    loadgen: Sequence[str], directory: Path, protocol: str, count: int = 4
) -> Iterator[list[Address]]:
    (_, port), _ = free_addresses()
    addresses = [(f"127.0.0.{1 + index}", port) for index in range(count)]
    log = directory / f"{protocol}-upstream.log"
    with spawn([*loadgen, f"{protocol}-upstream", *map(authority, addresses)], log) as process:
        wait_until_ready(process, log, lambda: accepts_connections(addresses[-1]))
        yield addresses


@contextmanager
def idle_websockets(
    loadgen: Sequence[str], directory: Path, proxy: Address, count: int, at_once: int = 1
) -> Iterator[Callable[[], int]]:
    """Once all are open, yields a function that counts those the proxy has closed."""
    log = directory / f"websocket-idle-{count}.log"
    command = [*loadgen, "websocket-idle", authority(proxy), str(count), str(at_once)]
    with spawn(command, log) as process:
        wait_for_line(process, log, "open")
        yield lambda: log.read_text().splitlines().count("closed")
