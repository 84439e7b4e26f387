"""One nginx that plays every upstream, each on a loopback address of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from configs import nginx_command
from processes import (
    Address,
    accepts_connections,
    authority,
    free_addresses,
    spawn,
    wait_until_ready,
)

SMALL_BYTES = 1024
SMALL_PATHS = [f"/small/{index}" for index in range(1000)]
LARGE_PATHS = [f"/large/{index}" for index in range(1000)]
FORWARDED_PATH = "/forwarded"


@contextmanager
def run_backend(directory: Path) -> Iterator[list[Address]]:
    (_, port), _ = free_addresses()
    addresses = [(f"127.0.{1 + index // 250}.{1 + index % 250}", port) for index in range(1000)]
    listens = "\n".join(f"listen {authority(address)};" for address in addresses)
    (directory / "large.bin").write_bytes(b"x" * 2**20)
    server = f"""
        server {{
            {listens}
            root "{directory}";
            sendfile on;
            open_file_cache max=16;
            location /small/ {{ return 200 "{"x" * SMALL_BYTES}"; }}
            location /large/ {{ try_files /large.bin =404; }}
            location = {FORWARDED_PATH} {{
                return 200 "$http_x_forwarded_for $http_x_forwarded_proto $http_x_forwarded_host";
            }}
        }}
    """
    log = directory / "backend.log"
    with spawn(nginx_command("nginx", directory, "backend", server), log) as process:
        wait_until_ready(process, log, lambda: accepts_connections(addresses[-1]))
        yield addresses
