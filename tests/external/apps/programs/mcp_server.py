"""An MCP server with one tool, which tells the server's name: `mcp_server.py TRANSPORT`."""

import os
import sys

from mcp.server import MCPServer

server = MCPServer("test", log_level="WARNING")


@server.tool()
def name() -> str:
    return os.environ["NAME"]


server.run(sys.argv[1], host=os.environ["HOST"], port=int(os.environ["PORT"]))
