"""The same job, written as each proxy's configuration."""

import json
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from processes import Address, authority
from tls import Tls

MAX_CLIENTS = 8_500
PIPE_BYTES = 2**20

Protocol = Literal["http", "websocket", "events", "grpc"]


@dataclass(frozen=True)
class Job:
    upstreams: Sequence[Address]
    tls: Tls | None = None
    http2: bool = False
    workers: int = 1
    protocol: Protocol = "http"
    # Whether the proxy records each key's upstream in a table, and looks there first.
    hold: bool = False
    # If set, /small goes to this address, /stream to the upstreams, and the rest gets 404.
    probe_upstream: Address | None = None
    # Lines of TOML for Ringway's pool.
    pool_settings: tuple[str, ...] = ()


def ringway(job: Job, listen: Address, admin: Address, first_weight: int = 1) -> str:
    certificates = ""
    if job.tls:
        cert, key = json.dumps(str(job.tls.certificate)), json.dumps(str(job.tls.key))
        certificates = f"certificates = [{{ cert = {cert}, key = {key} }}]"
    upstreams = ",\n".join(
        f'{{ name = "u{index}", address = "{authority(address)}",'
        f" weight = {first_weight if index == 0 else 1} }}"
        for index, address in enumerate(job.upstreams)
    )
    routes = ""
    if job.probe_upstream:
        routes = f"""
[[route]]
path_prefix = "/stream"
pool = "web"

[[route]]
path_prefix = "/small"
pool = "probe"

[pool.probe]
key = "path"
upstreams = ["{authority(job.probe_upstream)}"]
"""
    settings = "\n".join(job.pool_settings)
    return f"""
[server]
workers = {job.workers}

[admin]
address = "{authority(admin)}"

[[listener]]
address = "{authority(listen)}"
{certificates}
{routes}
[pool.web]
upstreams = [{upstreams}]
{"" if "key" in tomllib.loads(settings) else 'key = "path"'}
{'protocol = "http2"' if job.protocol == "grpc" else ""}
{'on_move = "hold"' if job.hold else ""}
{settings}
"""


def nginx(job: Job, listen: Address) -> str:
    servers = "\n".join(f"server {authority(address)};" for address in job.upstreams)
    flags = (" ssl" if job.tls else "") + (" http2" if job.http2 else "")
    tls = ""
    if job.tls:
        tls = f"""
            ssl_protocols TLSv1.3;
            ssl_certificate "{job.tls.certificate}";
            ssl_certificate_key "{job.tls.key}";"""
    sticky = "sticky learn create=$uri lookup=$uri zone=keys:8m;" if job.hold else ""
    probe_pool, locations = "", _nginx_location("/", "web", job.protocol)
    if job.probe_upstream:
        probe_pool = f"""
            upstream probe {{
                server {authority(job.probe_upstream)};
                keepalive 512;
                keepalive_requests 1000000000;
            }}"""
        locations = f"""
            {_nginx_location("/stream/", "web", job.protocol)}
            {_nginx_location("/small/", "probe", "http")}
            location / {{ return 404; }}"""
    return f"""
        {probe_pool}
        upstream web {{
            hash $uri consistent;
            {servers}
            {sticky}
            keepalive {max(512, 2 * len(job.upstreams))};
            keepalive_requests 1000000000;
        }}
        server {{
            listen {authority(listen)}{flags} backlog=4096;
            {tls}
            {locations}
        }}
    """


def _nginx_location(prefix: str, pool: str, protocol: Protocol) -> str:
    module = "grpc" if protocol == "grpc" else "proxy"
    passing = {
        "http": f"""
            proxy_pass http://{pool};
            proxy_http_version 1.1;
            proxy_buffering off;
            proxy_buffer_size 64k;
            proxy_buffers 4 64k;
            proxy_set_header Connection "";""",
        # The default buffers, since every open tunnel or stream keeps its own.
        "websocket": f"""
            proxy_pass http://{pool};
            proxy_http_version 1.1;
            proxy_set_header Upgrade $http_upgrade;
            proxy_set_header Connection upgrade;""",
        "events": f"""
            proxy_pass http://{pool};
            proxy_http_version 1.1;
            proxy_buffering off;
            proxy_set_header Connection "";""",
        "grpc": f"grpc_pass grpc://{pool};",
    }
    return f"""
        location {prefix} {{
            {passing[protocol]}
            {module}_set_header Host $http_host;
            {module}_set_header X-Forwarded-For $remote_addr;
            {module}_set_header X-Forwarded-Proto $scheme;
            {module}_set_header X-Forwarded-Host $http_host;
        }}
    """


def nginx_command(program: str, directory: Path, name: str, http_block: str) -> list[str]:
    """Without a master, the worker keeps the caller's user and is the one process to measure."""
    temp_paths = "\n".join(
        f"{module}_temp_path {name}-{module};"
        for module in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    config = directory / f"{name}.conf"
    config.write_text(f"""
        daemon off;
        master_process off;
        user daemon;  # conda-forge's default group does not exist on Debian
        pid {name}.pid;
        events {{ worker_connections {2 * MAX_CLIENTS}; }}
        http {{
            access_log off;
            keepalive_requests 1000000000;  # also the limit for an HTTP/2 connection
            {temp_paths}
            {http_block}
        }}
    """)
    return [program, "-e", "stderr", "-p", str(directory), "-c", str(config)]


def haproxy(job: Job, listen: Address, splice: bool) -> str:
    upstream_protocol = "proto h2" if job.protocol == "grpc" else ""
    # A weight of 10 gives the 160 points that the other two use.
    servers = "\n".join(
        f"server u{index} {authority(address)} weight 10 {upstream_protocol}"
        for index, address in enumerate(job.upstreams)
    )
    tls = f'ssl crt "{job.tls.certificate}"' if job.tls else ""
    splicing = "option splice-response" if splice else ""
    if splice and job.protocol == "websocket":
        splicing += "\noption splice-request"
    stick_table = "stick-table type string len 32 size 1m expire 10m\nstick on path"
    return f"""
global
    nbthread 1
    maxconn {MAX_CLIENTS}
    maxpipes 128
    tune.bufsize 65536
    tune.pipesize {PIPE_BYTES}

listen web
    mode http
    bind {authority(listen)} {tls} {"proto h2" if job.http2 else ""}
    timeout connect 2s
    timeout client 75s
    timeout server 60s
    balance uri path-only
    hash-type consistent
    http-reuse always
    {splicing}
    {stick_table if job.hold else ""}
    {"option http-no-delay" if job.protocol == "events" else ""}
    option forwardfor
    http-request set-header X-Forwarded-Proto {"https" if job.tls else "http"}
    http-request set-header X-Forwarded-Host %[req.hdr(host)]
    {servers}
"""
