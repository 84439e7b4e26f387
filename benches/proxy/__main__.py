"""Ringway's benchmark: `python3 benches/proxy --help`."""

import json
import os
import shutil
import signal
import sys
import tempfile
import time
from argparse import Namespace
from dataclasses import asdict
from http.client import HTTPException
from pathlib import Path

import loadgen
import machine
import options
import plot
import report
from backend import run_backend
from comparison import advantages, display_name
from errors import SetupError, VoidRoundError
from testbed import RELAY, Testbed
from tls import Tls
from usage import stolen_seconds
from workloads import WORKLOADS, needs_rig


def main() -> int:
    chosen = options.parse()
    # These signals raise an exception, so that the `with` blocks stop the child processes.
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    try:
        check_machine(chosen)
        if chosen.check:
            return 0
        with tempfile.TemporaryDirectory(prefix="ringway-bench-") as directory:
            setup, results = run(chosen, Path(directory))
    except (SetupError, VoidRoundError, OSError, HTTPException) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    publish(chosen, setup, results)
    return 0 if all(rounds.valid for series in results.values() for rounds in series) else 1


def check_machine(chosen: Namespace) -> None:
    unused = {"haproxy"} - set(chosen.proxies)
    machine.require_tools(unused if "instructions" in chosen.only else {*unused, "valgrind"})
    machine.raise_open_file_limit()
    if len(os.sched_getaffinity(0)) < 2:
        raise SetupError("two CPUs are needed: one for the proxy and one for the load")
    if "nginx" in chosen.proxies:
        machine.find_nginx()


def run(chosen: Namespace, directory: Path) -> tuple[dict[str, str], report.Results]:
    cpus = sorted(os.sched_getaffinity(0))
    programs = gather_programs(chosen, directory)
    relay = RELAY in chosen.proxies
    loadgen_program = ""
    if any(needs_rig(workload, relay) for workload in chosen.only):
        loadgen_program = str(shutil.copy(loadgen.build(), directory))
    setup = {
        **machine.describe({display_name(name): path for name, path in programs.items()}),
        "Rounds": f"{chosen.rounds} of {chosen.seconds:g} s",
    }
    if chosen.pool_settings:
        setup["Ringway's pool"] = ", ".join(f"`{line}`" for line in chosen.pool_settings)
    if chosen.profiles:
        chosen.profiles.mkdir(exist_ok=True)
    # The upstreams and the load inherit this CPU; the proxies take theirs from the other end.
    os.sched_setaffinity(0, cpus[:1])
    with run_backend(directory) as upstreams:
        bed = Testbed(
            directory=directory,
            programs=programs,
            loadgen=loadgen_program,
            relay=relay,
            upstreams=upstreams,
            tls=Tls.create(directory),
            proxy_cpus=cpus[::-1],
            rounds=chosen.rounds,
            seconds=chosen.seconds,
            pool_settings=tuple(chosen.pool_settings),
            profiles=chosen.profiles,
        )
        setup["TLS"] = "1.3, ECDSA P-256, full handshakes, a client with OpenSSL's defaults"
        for name in programs:
            bed.check_same_job(name)
            setup[f"TLS to {display_name(name)}"] = bed.describe_handshake(name)
        start, stolen = time.monotonic(), stolen_seconds()
        results = {name: WORKLOADS[name](bed) for name in chosen.only}
    # CPU time stolen by other virtual machines changes the ratios too, so report it.
    setup["Steal time"] = f"{(stolen_seconds() - stolen) / (time.monotonic() - start):.0%}"
    return setup, results


def gather_programs(chosen: Namespace, directory: Path) -> dict[str, str]:
    peers = {"nginx": machine.find_nginx()} if "nginx" in chosen.proxies else {}
    if "haproxy" in chosen.proxies:
        peers["haproxy"] = "haproxy"
    binaries = {}
    if "ringway" in chosen.proxies:
        binaries["ringway"] = chosen.binary or machine.build_ringway()
    if chosen.baseline:
        binaries["baseline"] = chosen.baseline
    # The binaries are copied, so that a build during the run cannot change what is measured.
    copies = {name: str(shutil.copy(path, directory / name)) for name, path in binaries.items()}
    return copies | peers


def publish(chosen: Namespace, setup: dict[str, str], results: report.Results) -> None:
    print(report.markdown(setup, results))
    if chosen.json:
        document = json.dumps({"setup": setup, "workloads": results}, default=asdict, indent=2)
        chosen.json.write_text(document + "\n")
    if chosen.plot:
        series = report.cpu_rounds(results)
        # One bar for each workload: against the best peer, or without peers against the baseline.
        if bars := [each for rounds in series for each in advantages(rounds, "cpu_us")[:1]]:
            chosen.plot.write_text(plot.svg(bars), encoding="utf-8")
        else:
            print("no plot: it needs a CPU workload with Ringway and a rival", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
