"""A grpcio client that makes one call at a time, and reports how it ended."""

import contextlib
import queue
import time

import grpc
from commands import serve_commands


def call(address, steps, settings):
    """A step is an order whose answer is awaited, seconds of silence, "listen" or "cancel"."""
    orders, answers = queue.Queue(), []
    with grpc.insecure_channel(address, list(settings.get("channel", {}).items())) as channel:
        method = channel.stream_stream(settings.get("method", "/test.Orders/Follow"))
        stream = method(
            iter(orders.get, None),
            timeout=settings.get("deadline"),
            metadata=[("tenant-id", "test")],
        )
        with contextlib.suppress(grpc.RpcError, StopIteration):
            for step in steps:
                if step == "cancel":
                    stream.cancel()
                elif step == "listen":
                    answers.append(next(stream).decode())
                elif isinstance(step, int):
                    time.sleep(step)
                else:
                    orders.put(step.encode())
                    answers.append(next(stream).decode())
        orders.put(None)
        trailers = dict(stream.trailing_metadata() or ())
        # A proxy dates a response's head, which an early status shares with its trailers.
        trailers.pop("date", None)
        return {
            "code": stream.code().name,
            "details": stream.details(),
            "answers": answers,
            "trailers": {name: repr(value) for name, value in trailers.items()},
        }


serve_commands(call)
