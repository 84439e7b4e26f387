"""Starts a proxy on its own core, in front of the upstreams."""

import http.client
import ssl
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import configs
import loadgen
from backend import FORWARDED_PATH
from configs import Job, Protocol
from errors import SetupError, VoidRoundError
from processes import (
    LOOPBACK,
    Address,
    accepts_connections,
    authority,
    free_addresses,
    spawn,
    wait_until_ready,
)
from tls import Tls

PEERS = ("nginx", "haproxy")
# Splicing helps some loads and hurts others, so where it applies HAProxy takes part both ways.
SPLICING = "haproxy-splicing"
# The relay parses nothing. It is no competitor, but shows what system calls alone cost.
RELAY = "relay"


@dataclass(frozen=True)
class Proxy:
    name: str
    job: Job
    pid: int
    address: Address
    admin: Address
    config: Path

    @property
    def scheme(self) -> str:
        return "https" if self.job.tls else "http"

    @property
    def url(self) -> str:
        return f"{self.scheme}://{authority(self.address)}"

    def metric_sum(self, name: str) -> float:
        lines = fetch(self.admin, "/metrics").splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(name))


@dataclass(frozen=True)
class Testbed:
    directory: Path
    programs: dict[str, str]
    # Empty if no chosen workload needs it.
    loadgen: str
    relay: bool
    upstreams: list[Address]
    tls: Tls
    proxy_cpus: list[int]
    rounds: int
    seconds: float
    # The baseline does not get these settings, so it can be the same binary without them.
    pool_settings: tuple[str, ...]
    profiles: Path | None

    @property
    def ringways(self) -> list[str]:
        return [name for name in self.programs if name not in PEERS]

    def upstreams_for(self, protocol: Protocol) -> AbstractContextManager[list[Address]]:
        if protocol == "http":
            return nullcontext(self.upstreams[:4])
        return loadgen.run_upstreams([self.loadgen], self.directory, protocol)

    @contextmanager
    def start(
        self, name: str, job: Job, cpus: int = 1, wrapper: Sequence[str] = ()
    ) -> Iterator[Proxy]:
        """A new port each time also leaves the last round's TIME_WAIT sockets behind."""
        if name == "ringway":
            job = replace(job, pool_settings=job.pool_settings + self.pool_settings)
        address, admin = free_addresses()
        stem = f"{name}-{address[1]}"
        config, log = self.directory / f"{stem}.toml", self.directory / f"{stem}.log"
        if name == "nginx":
            command = configs.nginx_command(
                self.programs[name], self.directory, name, configs.nginx(job, address)
            )
        elif name in ("haproxy", SPLICING):
            config = config.with_suffix(".cfg")
            config.write_text(configs.haproxy(job, address, splice=name == SPLICING))
            command = ["haproxy", "-db", "-f", str(config)]
        elif name == RELAY:
            command = [self.loadgen, "relay", *map(authority, [address, *job.upstreams])]
        else:
            config.write_text(configs.ringway(job, address, admin))
            command = [self.programs[name], "run", str(config)]
        cpu_list = ",".join(map(str, self.proxy_cpus[:cpus]))
        with spawn(["taskset", "-c", cpu_list, *wrapper, *command], log) as process:
            wait_until_ready(
                process,
                log,
                lambda: _is_ready(admin) if name in self.ringways else accepts_connections(address),
            )
            yield Proxy(name, job, process.pid, address, admin, config)
            if process.poll() is not None:
                raise VoidRoundError(f"exited: {log.read_text()[-500:]}")

    def check_same_job(self, name: str) -> None:
        """Refuses to compare a proxy that leaves out work which the others do."""
        for tls in (None, self.tls):
            with self.start(name, Job(self.upstreams[:4], tls)) as proxy:
                seen = fetch(proxy.address, FORWARDED_PATH, tls)
                if not seen.startswith(f"{LOOPBACK} {proxy.scheme} {LOOPBACK}"):
                    raise SetupError(f"{name} sent X-Forwarded-For, -Proto and -Host as {seen!r}")

    def describe_handshake(self, name: str) -> str:
        with self.start(name, Job(self.upstreams[:4], self.tls)) as proxy:
            return self.tls.describe_handshake(name, proxy.address)


def fetch(address: Address, path: str, tls: Tls | None = None) -> str:
    connection = http.client.HTTPConnection(*address, timeout=10)
    if tls:
        context = ssl.create_default_context(cafile=tls.certificate)
        connection = http.client.HTTPSConnection(*address, timeout=10, context=context)
    with closing(connection):
        connection.request("GET", path)
        response = connection.getresponse()
        if response.status != 200:
            raise VoidRoundError(f"status {response.status} for {path}")
        return response.read().decode()


def _is_ready(admin: Address) -> bool:
    try:
        fetch(admin, "/readyz")
    except (OSError, VoidRoundError):
        return False
    return True
