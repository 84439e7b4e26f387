"""A Gradio application that counts a session's calls, and tells the server's name."""

import os

import gradio
import uvicorn
from fastapi import FastAPI


def visit(visits: int) -> tuple[int, str]:
    return visits + 1, f"{os.environ['NAME']} {visits + 1}"


with gradio.Blocks(analytics_enabled=False) as page:
    state = gradio.State(0)
    gradio.Button().click(visit, state, [state, gradio.Textbox()], api_name="visit")

# `launch` would give up if its own first request took 3 seconds, as it can on a busy machine.
app = gradio.mount_gradio_app(FastAPI(), page, "/", ssr_mode=False)
uvicorn.run(app, host=os.environ["HOST"], port=int(os.environ["PORT"]), log_level="warning")
