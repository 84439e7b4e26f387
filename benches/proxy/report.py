"""Writes the results as Markdown."""

from collections.abc import Iterator
from itertools import combinations

from comparison import advantages, display_name
from rounds import Rounds
from testbed import PEERS
from workloads import CPU_WORKLOADS

Results = dict[str, list[Rounds]]

COLUMNS = {
    "cpu_us": ("CPU per request", "{:,.1f} µs"),
    "user_us": ("User", "{:,.1f} µs"),
    "kernel_us": ("Kernel", "{:,.1f} µs"),
    "busiest_percent": ("Busiest worker's share", "{:.1f}%"),
    "p50_us": ("p50", "{:,.0f} µs"),
    "p99_us": ("p99", "{:,.0f} µs"),
    "longest_us": ("Longest wait", "{:,.0f} µs"),
    "closed_streams": ("Streams closed", "{:,.0f}"),
    "heavy_mib_per_second": ("The other client's rate", "{:,.1f} MiB/s"),
    "held_keys": ("Held keys", "{:,.0f}"),
    "key_bytes": ("Memory per key", "{:,.0f} bytes"),
    "connection_kib": ("Memory per connection", "{:.2f} KiB"),
    "extra_mib": ("Peak extra memory (limit 32 MiB)", "{:.1f} MiB"),
    "http1_instructions": ("HTTP/1.1", "{:,.0f}"),
    "browser_instructions": ("With a browser's headers", "{:,.0f}"),
    "http2_instructions": ("HTTP/2", "{:,.0f}"),
}
# The workloads that compare variants with a control, and on which figures.
CONTROLLED = {
    "upstreams": ["cpu_us"],
    "swap": ["p99_us"],
    "workers": ["cpu_us"],
    "bystander": ["p50_us", "p99_us"],
    "hold": ["cpu_us"],
    "million-keys": ["cpu_us"],
    "held-keys": ["cpu_us"],
    "stream-swap": ["longest_us"],
}


def markdown(setup: dict[str, str], results: Results) -> str:
    setup_table = _table(["Setup", ""], [list(item) for item in setup.items()])
    blocks = [setup_table, *_cpu_section(cpu_rounds(results))]
    for workload, series in results.items():
        if workload not in CPU_WORKLOADS:
            for rounds in series:
                if rounds.valid:
                    blocks += _section(workload, rounds)
    voided = [
        f"- {rounds.title}, {reason}"
        for series in results.values()
        for rounds in series
        for reason in rounds.voided
    ]
    return "\n\n".join([*blocks, "### Voided rounds", "\n".join(voided) or "None."])


def cpu_rounds(results: Results) -> list[Rounds]:
    return [rounds for name in CPU_WORKLOADS for rounds in results.get(name, []) if rounds.valid]


def _cpu_section(series: list[Rounds]) -> Iterator[str]:
    if not series:
        return
    ratios = [
        [
            each.title,
            each.rival,
            *(str(ratio or "") for ratio in (each.ratio, each.baseline, each.limit)),
            str(len(rounds.valid)),
        ]
        for rounds in series
        for each in advantages(rounds, "cpu_us")
    ]
    if ratios:
        yield "### Requests per CPU-second"
        yield _table(
            ["Workload", "Against", "Ringway: median (range)", "Baseline", "Bare relay", "Rounds"],
            ratios,
        )
    names = list(dict.fromkeys(name for rounds in series for name in rounds.contenders))
    yield "### CPU per request in µs: total (user + kernel)"
    yield _table(
        ["Workload", *map(display_name, names)],
        [[rounds.title, *(_cpu_cell(rounds, name) for name in names)] for rounds in series],
    )


def _cpu_cell(rounds: Rounds, name: str) -> str:
    if name not in rounds.contenders:
        return ""
    total, user, kernel = (rounds.median(name, f"{part}_us") for part in ("cpu", "user", "kernel"))
    return f"{total:.1f} ({user:.1f} + {kernel:.1f})"


def _section(workload: str, rounds: Rounds) -> Iterator[str]:
    names = rounds.contenders
    figures = [figure for figure in COLUMNS if figure in rounds.valid[0][names[0]]]
    yield f"### {rounds.title}"
    yield _table(
        ["", *(COLUMNS[figure][0] for figure in figures)],
        [
            [display_name(name), *(COLUMNS[f][1].format(rounds.median(name, f)) for f in figures)]
            for name in names
        ],
    )
    if workload == "latency":
        yield from _p99_ratios(rounds)
    control, *variants = names
    for figure in CONTROLLED.get(workload, []):
        for variant in variants:
            ratio = rounds.ratio(variant, control, figure)
            yield f"{COLUMNS[figure][0]} with {variant} over that with {control}: {ratio}."


def _p99_ratios(rounds: Rounds) -> Iterator[str]:
    for ours, other in combinations(rounds.contenders, 2):
        if ours not in PEERS:
            ratio = rounds.ratio(ours, other, "p99_us")
            yield f"{display_name(ours)}'s p99 over {display_name(other)}'s: {ratio}."


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
