"""Holds conversations through the openai package, with their turns in a seeded random order."""

import random

from commands import serve_commands
from openai import OpenAI

SYSTEM = {"role": "system", "content": "rule " * 64}


class Conversation:
    """The four kinds have a cache key, a user, neither, and neither with content in parts."""

    def __init__(self, number):
        self.number = number
        self.kind = number % 4
        self.messages = [SYSTEM]
        self.turns = []

    def take_turn(self, client):
        text = f"topic-{self.number} turn-{len(self.turns)} " + "question " * 46
        content = [{"type": "text", "text": text}] if self.kind == 3 else text
        self.messages.append({"role": "user", "content": content})
        fields = [{"prompt_cache_key": f"chat-{self.number}"}, {"user": f"user-{self.number}"}]
        *pieces, last = client.chat.completions.create(
            model="stand-in",
            messages=self.messages,
            stream=True,
            stream_options={"include_usage": True},
            **(fields[self.kind] if self.kind < len(fields) else {}),
        )
        answer = "".join(piece.choices[0].delta.content for piece in pieces)
        assert len(answer.split()) == last.usage.completion_tokens
        self.messages.append({"role": "assistant", "content": answer})
        self.turns.append(
            {
                "server": last.system_fingerprint,
                "tokens": last.usage.prompt_tokens,
                "cached": last.usage.prompt_tokens_details.cached_tokens,
            }
        )


def converse(address, count, turns):
    client = OpenAI(base_url=f"http://{address}/v1", api_key="unused", max_retries=0)
    conversations = [Conversation(number) for number in range(count)]
    order = conversations * turns
    random.Random(1).shuffle(order)
    for conversation in order:
        conversation.take_turn(client)
    return [conversation.turns for conversation in conversations]


serve_commands(converse)
