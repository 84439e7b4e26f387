"""Streamlit sessions, as its page makes them in a browser that keeps cookies.

Each use runs the script over the session's WebSocket, and then fetches a download over HTTP.
Only the server that ran the script has that download.
"""

import itertools

import requests
from commands import UseSession, serve_sessions
from streamlit.proto.BackMsg_pb2 import BackMsg
from streamlit.proto.ForwardMsg_pb2 import ForwardMsg
from websockets.sync.client import connect


def begin(address: str) -> UseSession:
    origin = f"http://{address}"
    browser = requests.Session()
    browser.get(origin, timeout=20).raise_for_status()
    cookie = "; ".join(f"{name}={value}" for name, value in browser.cookies.items())
    socket = connect(
        f"ws://{address}/_stcore/stream", origin=origin, additional_headers={"Cookie": cookie}
    )
    expected = itertools.count(1)

    def use() -> tuple[str, str]:
        socket.send(BackMsg(rerun_script={"query_string": ""}).SerializeToString())
        session = url = ""
        while not (message := ForwardMsg.FromString(socket.recv(20))).HasField("script_finished"):
            session = session or message.new_session.initialize.session_id
            url = url or message.delta.new_element.download_button.url
        download = browser.get(origin + url, timeout=20)
        download.raise_for_status()
        server, runs = download.text.split()
        assert int(runs) == next(expected), "the state is lost"
        return session, server

    return use


serve_sessions(begin)
