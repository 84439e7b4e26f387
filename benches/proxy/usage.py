"""Reads CPU time and memory from Linux."""

import os
import time
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class CpuTime:
    nanoseconds: int
    user_ticks: int
    kernel_ticks: int

    def per_request_since(self, start: "CpuTime", requests: int) -> dict[str, float]:
        """The total is exact. The sampled ticks only split it into user and system time."""
        total = (self.nanoseconds - start.nanoseconds) / 1000 / requests
        user_ticks = self.user_ticks - start.user_ticks
        ticks = user_ticks + self.kernel_ticks - start.kernel_ticks
        user = total * user_ticks / max(ticks, 1)
        return {"cpu_us": total, "user_us": user, "kernel_us": total - user}


def cpu_time(pid: int) -> CpuTime:
    # What clock_getcpuclockid(3) returns. Unlike schedstat, it includes threads that have ended.
    process_clock = (~pid << 3) | 2
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return CpuTime(time.clock_gettime_ns(process_clock), int(fields[11]), int(fields[12]))


def worker_nanoseconds(pid: int) -> dict[str, int]:
    """CPU time by thread id, for Ringway's worker threads."""
    return {
        task.name: int((task / "schedstat").read_text().split()[0])
        for task in Path(f"/proc/{pid}/task").iterdir()
        if (task / "comm").read_text().startswith("worker-")
    }


def stolen_seconds() -> float:
    """For how long a hypervisor has kept this machine's average CPU waiting."""
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / os.sysconf("SC_NPROCESSORS_ONLN")


def resident_kib(pid: int) -> int:
    return kib_field(Path(f"/proc/{pid}/smaps_rollup"), "Rss")


def peak_resident_kib(pid: int) -> int:
    # The kernel's high-water mark is approximate and can lag behind the present size.
    return max(kib_field(Path(f"/proc/{pid}/status"), "VmHWM"), resident_kib(pid))


def kib_field(file: Path, name: str) -> int:
    return int(f"\n{file.read_text()}".partition(f"\n{name}:")[2].split()[0])
