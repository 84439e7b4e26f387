"""Holds conversations through the openai package, with their turns in a seeded random order."""

import random

from commands import serve_commands
from openai import OpenAI

SYSTEM = {"role": "system", "content": "rule " * 64}


class Conversation:
    """Kind 0 has a cache key, and kind 1 a user. The others have neither.

    Kind 2 sends text, and kind 3 lists of parts. Kinds 4 and 5 do the same, but send the latest
    message as a part with `cache_control`, so their first message changes after the first turn.
    """

    def __init__(self, number):
        self.number = number
        self.kind = number % 6
        self.messages = [SYSTEM]
        self.turns = []

    def take_turn(self, client):
        text = f"topic-{self.number} turn-{len(self.turns)} " + "question " * 46
        part = {"type": "text", "text": text}
        message = {"role": "user", "content": [part] if self.kind in (3, 5) else text}
        marked = {"role": "user", "content": [part | {"cache_control": {"type": "ephemeral"}}]}
        fields = [{"prompt_cache_key": f"chat-{self.number}"}, {"user": f"user-{self.number}"}]
        *pieces, last = client.chat.completions.create(
            model="stand-in",
            messages=[*self.messages, marked if self.kind >= 4 else message],
            stream=True,
            stream_options={"include_usage": True},
            **(fields[self.kind] if self.kind < len(fields) else {}),
        )
        answer = "".join(piece.choices[0].delta.content for piece in pieces)
        assert len(answer.split()) == last.usage.completion_tokens
        self.messages += [message, {"role": "assistant", "content": answer}]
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
