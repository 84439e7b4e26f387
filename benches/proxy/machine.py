"""Finds the tools, builds Ringway and describes the machine."""

import json
import os
import platform
import re
import resource
import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path

from errors import SetupError
from usage import kib_field

DEBIAN_PACKAGES = {
    "nginx": "nginx",
    "haproxy": "haproxy",
    "h2load": "nghttp2-client",
    "wrk": "wrk",
    "openssl": "openssl",
    "valgrind": "valgrind",
    "chrt": "util-linux",
    "taskset": "util-linux",
}
ROOT = Path(__file__).resolve().parents[2]
INSTALL_NGINX = "micromamba create --prefix ./target/conda --channel conda-forge nginx=1.31.1"
OPEN_FILES = 18_000
# Enough for a proxy to have 10,000 WebSockets.
WANTED_OPEN_FILES = 21_000


def require_tools(unused: Iterable[str]) -> None:
    # Debian keeps both peers in a directory that is not on an ordinary user's path.
    os.environ["PATH"] = os.environ.get("PATH", os.defpath) + ":/usr/sbin"
    tools = DEBIAN_PACKAGES.keys() - unused
    if missing := sorted({DEBIAN_PACKAGES[tool] for tool in tools if not shutil.which(tool)}):
        raise SetupError(f"missing tools; run: sudo apt-get install {' '.join(missing)}")


def find_nginx() -> str:
    """The nginx to compare with. Debian's, which has no `sticky`, only plays the upstreams."""
    wanted = os.environ.get("NGINX_BINARY", str(ROOT / "target/conda/sbin/nginx"))
    if not (program := shutil.which(wanted)):
        raise SetupError(f"{wanted} is missing; set NGINX_BINARY, or run: {INSTALL_NGINX}")
    return program


def raise_open_file_limit() -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < OPEN_FILES:
        raise SetupError(f"{OPEN_FILES} open files are needed, but `ulimit -Hn` is {hard}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(WANTED_OPEN_FILES, hard), hard))


def build_ringway() -> Path:
    if not shutil.which("cargo"):
        raise SetupError("cargo is missing; install Rust or give --binary")
    build = subprocess.run(
        ["cargo", "build", "--release", "--message-format=json-render-diagnostics"],
        cwd=ROOT,
        stdout=subprocess.PIPE,
    )
    if build.returncode == 0:
        for message in map(json.loads, build.stdout.splitlines()):
            if message.get("executable") and message["target"]["name"] == "ringway":
                return Path(message["executable"])
    raise SetupError("`cargo build --release` did not produce ringway")


def describe(programs: dict[str, str]) -> dict[str, str]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory_gib = kib_field(Path("/proc/meminfo"), "MemTotal") / 2**20
    processor = model[1] if model else platform.machine()
    return {
        "Hardware": f"{processor}, {os.cpu_count()} CPUs, {memory_gib:.0f} GiB",
        "Linux": platform.release(),
        **{name: _version(program) for name, program in programs.items()},
        **{tool: _version(tool) for tool in ("wrk", "h2load", "openssl")},
    }


def _version(program: str) -> str:
    flags = {"nginx": "-v", "haproxy": "-v", "openssl": "version"}
    flag = flags.get(Path(program).name, "--version")
    result = subprocess.run([program, flag], capture_output=True, text=True, timeout=10)
    version = re.search(r"\d+\.\d+\.\d+", result.stdout + result.stderr)
    return version[0] if version else "unknown"
