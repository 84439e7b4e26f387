"""A Streamlit page with a download, which has the server's name and counts a session's runs."""

import os

import streamlit

runs = streamlit.session_state["runs"] = streamlit.session_state.get("runs", 0) + 1
streamlit.download_button("Download", f"{os.environ['NAME']} {runs}")
