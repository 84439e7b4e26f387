"""Gradio sessions, through its own client, which keeps the cookies of its first response."""

import itertools

from commands import UseSession, serve_sessions
from gradio_client import Client


def begin(address: str) -> UseSession:
    client = Client(f"http://{address}", verbose=False, analytics_enabled=False)
    expected = itertools.count(1)

    def use() -> tuple[str, str]:
        server, visits = client.submit(api_name="/visit").result(timeout=20).split()
        assert int(visits) == next(expected), "the state is lost"
        return client.session_hash, server

    return use


serve_sessions(begin)
