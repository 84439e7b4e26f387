"""Gradio sessions, through its own client, which keeps the cookies of its first response."""

import itertools

from commands import START_SECONDS, UseSession, serve_sessions
from gradio_client import Client


def begin(address: str) -> UseSession:
    client = Client(
        f"http://{address}",
        verbose=False,
        analytics_enabled=False,
        httpx_kwargs={"timeout": START_SECONDS},
    )
    expected = itertools.count(1)

    def use() -> tuple[str, str]:
        visit = next(expected)
        # A call whose event stream went to another server is never answered.
        seconds = START_SECONDS if visit == 1 else 30
        server, visits = client.submit(api_name="/visit").result(seconds).split()
        assert int(visits) == visit, "the state is lost"
        return client.session_hash, server

    return use


serve_sessions(begin)
