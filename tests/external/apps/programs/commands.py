"""Answers each line of JSON on standard input, `[command, *arguments]`, with one line of JSON."""

import json
import sys


def serve_commands(*functions):
    commands = {function.__name__: function for function in functions}
    for line in sys.stdin:
        command, *arguments = json.loads(line)
        print(json.dumps(commands[command](*arguments)), flush=True)
