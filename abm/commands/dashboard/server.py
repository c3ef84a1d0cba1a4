"""The dashboard's own process. It reads its setup from stdin, and ends when stdin closes."""

from __future__ import annotations

import os
import pickle
import signal
import socket
import sys
import threading
import warnings
from typing import Any

from abm.commands.dashboard.launch import BUSY, HOST, READY
from abm.errors import ModelWarning


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the launching process sees to Ctrl-C
    warnings.simplefilter("ignore", ModelWarning)  # the page has its own notes
    warnings.filterwarnings("ignore", module="solara")  # about https
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    sys.path[:] = pickle.load(sys.stdin.buffer)  # where the user's agent class may be
    setup, port = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_launcher, daemon=True).start()

    def reply(status: bytes, detail: object) -> None:
        replies.write(b"%s %s\n" % (status, str(detail).encode()))
        replies.flush()

    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        reply(BUSY, os.strerror(error.errno or 0))
        os._exit(1)

    import uvicorn
    from solara.server.starlette import app

    from abm.commands.dashboard import page

    page.launched = setup
    port = listener.getsockname()[1]
    config = uvicorn.Config(_for_this_machine(app, port), log_level="warning")
    reply(READY, port)
    uvicorn.Server(config).run([listener])


def _end_with_launcher() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)


def _for_this_machine(app: Any, port: int) -> Any:
    """Turn away requests that a page from another site makes through the user's browser."""
    from starlette.responses import PlainTextResponse

    async def guarded(scope: Any, receive: Any, send: Any) -> None:
        headers = dict(scope.get("headers", ()))
        host = headers.get(b"host", b"").decode("latin-1")
        origin = headers.get(b"origin", b"").decode("latin-1")
        # Any port will do, since a tunnel may show the page on another.
        local = host.partition(":")[0] in (HOST, "localhost") and origin in ("", f"http://{host}")
        if local or scope["type"] == "lifespan":
            await app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await PlainTextResponse(f"Open http://{HOST}:{port}/", 403)(scope, receive, send)

    return guarded


if __name__ == "__main__":
    main()
