"""Streamlit sessions, as its page makes them in a browser that keeps cookies.

Each use runs the script over the session's WebSocket, and then fetches a download over HTTP.
Only the server that ran the script has that download.
"""

import itertools

import requests
from commands import START_SECONDS, UseSession, serve_sessions
from streamlit.proto.BackMsg_pb2 import BackMsg
from streamlit.proto.ForwardMsg_pb2 import ForwardMsg
from websockets.sync.client import connect


def begin(address: str) -> UseSession:
    origin = f"http://{address}"
    browser = requests.Session()
    browser.get(origin, timeout=START_SECONDS).raise_for_status()
    cookie = "; ".join(f"{name}={value}" for name, value in browser.cookies.items())
    socket = connect(
        f"ws://{address}/_stcore/stream",
        origin=origin,
        additional_headers={"Cookie": cookie},
        open_timeout=START_SECONDS,
        ping_interval=None,
    )
    expected = itertools.count(1)

    def use() -> tuple[str, str]:
        socket.send(BackMsg(rerun_script={"query_string": ""}).SerializeToString())
        session = url = ""
        message = ForwardMsg()
        while not message.HasField("script_finished"):
            message = ForwardMsg.FromString(socket.recv(START_SECONDS))
            session = session or message.new_session.initialize.session_id
            url = url or message.delta.new_element.download_button.url
        download = browser.get(origin + url, timeout=START_SECONDS)
        download.raise_for_status()
        server, runs = download.text.split()
        assert int(runs) == next(expected), "the state is lost"
        return session, server

    return use


serve_sessions(begin)
