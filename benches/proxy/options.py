"""The command line."""

import argparse
import os
import tomllib
from collections.abc import Callable, Collection
from pathlib import Path

from testbed import PEERS, RELAY
from workloads import ON_REQUEST, SUMMARY, WORKLOADS


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python3 benches/proxy",
        description="Compares Ringway with nginx and HAProxy on loopback, and prints Markdown.",
        epilog="It compares with the nginx at $NGINX_BINARY, or else at target/conda/sbin/nginx.",
    )
    add = parser.add_argument
    usual = [name for name in WORKLOADS if name not in ON_REQUEST]
    workloads = (
        f"{', '.join(usual)}; and only when named: {', '.join(ON_REQUEST)}."
        f" summary stands for {', '.join(SUMMARY)}"
    )
    add("--only", type=_workloads, default=usual, metavar="NAME,..", help=workloads)
    known = ["ringway", *PEERS, RELAY]
    add("--proxies", type=_some_of(known), default=known, metavar="NAME,..", help=", ".join(known))
    add("--rounds", type=int, default=7, help="rounds of each workload (default: %(default)s)")
    add("--seconds", type=float, default=1.0, help="length of a round (default: %(default)s)")
    add("--binary", type=_executable, metavar="PATH", help="use this Ringway; do not build one")
    add("--baseline", type=_executable, metavar="PATH", help="a second Ringway to compare with")
    add(
        "--pool-setting",
        dest="pool_settings",
        action="append",
        default=[],
        metavar="TOML",
        help="add a line to Ringway's pool, but not to the baseline's; may be repeated",
    )
    add("--profiles", type=_output, metavar="DIR", help="keep callgrind's files from instructions")
    add("--json", type=_output, metavar="FILE", help="write every round's figures")
    add("--plot", type=_output, metavar="FILE.svg", help="draw the ratios of CPU time")
    add("--check", action="store_true", help="only check that this machine can run it")
    options = parser.parse_args()
    if not 1 <= options.rounds <= 100:
        parser.error("--rounds must be from 1 to 100")
    if not 0.2 <= options.seconds <= 60:
        parser.error("--seconds must be from 0.2 to 60")
    if options.proxies == [RELAY] and not options.baseline:
        parser.error("--proxies needs a proxy beside the relay")
    if options.profiles and "instructions" not in options.only:
        parser.error("--profiles needs --only instructions")
    try:
        tomllib.loads("\n".join(options.pool_settings))
    except tomllib.TOMLDecodeError as error:
        parser.error(f"--pool-setting is not TOML: {error}")
    return options


def _workloads(text: str) -> list[str]:
    names = [",".join(SUMMARY) if name == "summary" else name for name in text.split(",")]
    return _some_of(WORKLOADS)(",".join(names))


def _some_of(known: Collection[str]) -> Callable[[str], list[str]]:
    def parse_list(text: str) -> list[str]:
        names = text.split(",")
        if unknown := [name for name in names if name not in known]:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(known)}")
        return [name for name in known if name in names]

    return parse_list


def _executable(text: str) -> Path:
    if not Path(text).is_file() or not os.access(text, os.X_OK):
        raise argparse.ArgumentTypeError(f"{text} is not an executable file")
    return Path(text)


def _output(text: str) -> Path:
    if not Path(text).parent.is_dir():
        raise argparse.ArgumentTypeError(f"{Path(text).parent} is not a directory")
    return Path(text)
