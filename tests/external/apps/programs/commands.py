"""Answers each line of JSON on standard input, `[command, *arguments]`, with one line of JSON."""

import json
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

# A server loads more libraries for its first session, which takes long on a busy machine.
START_SECONDS = 90
# Uses a session once and returns its key and its server, or raises if the session is lost.
UseSession = Callable[[], tuple[str, str]]


def serve_commands(*functions: Callable[..., object]) -> None:
    commands = {function.__name__: function for function in functions}
    for line in sys.stdin:
        command, *arguments = json.loads(line)
        print(json.dumps(commands[command](*arguments)), flush=True)


@dataclass
class Session:
    address: str
    failures: int = 0
    use: UseSession | None = None

    def report(self, begin: Callable[[str], UseSession]) -> dict[str, object]:
        try:
            self.use = self.use or begin(self.address)
            key, server = self.use()
        except Exception as error:
            print(repr(error), file=sys.stderr)
            self.use = None
            self.failures += 1
            return {"fault": repr(error), "failures": self.failures}
        return {"key": key, "server": server, "failures": self.failures}


def serve_sessions(begin: Callable[[str], UseSession]) -> None:
    """Serves the commands of sessions/clients.rs. A session that fails begins anew."""
    sessions: list[Session] = []

    def open(address: str, count: int) -> None:
        sessions.extend(Session(address) for _ in range(count))

    def report() -> object:
        with ThreadPoolExecutor(len(sessions)) as threads:
            return list(threads.map(lambda session: session.report(begin), sessions))

    def work() -> None:
        """A report uses every session, so there is nothing more to do."""

    serve_commands(open, work, report)
