"""The progress page that the demo's address shows until the console is up."""

import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><meta http-equiv="refresh" content="2">
<meta name="viewport" content="width=device-width, initial-scale=1"><meta name="color-scheme" content="light dark">
<title>Cellward</title><body style="font: 1.1rem system-ui; max-width: 32rem; margin: 20vh auto; padding: 1rem">
<h1>The demo is starting</h1><p>{step}</p><progress value="{done}" style="width: 100%"></progress>
<p>That takes about a minute. The console then opens here.</p>"""


@contextmanager
def waiting_page(listener: socket.socket, progress: Callable[[], tuple[str, float]]) -> Iterator[None]:
    """Serve the page on `listener`. The socket stays open afterwards, so the next request waits for the console."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            step, done = progress()
            self.send_response(200)
            self.send_header("Content-Type", "text/html; charset=utf-8")
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            self.wfile.write(PAGE.format(step=escape(step), done=done).encode())

        def log_message(self, *_: object) -> None:
            """The terminal is for the demo's own progress."""

    with ThreadingHTTPServer(listener.getsockname(), Handler, bind_and_activate=False) as server:
        server.socket.close()
        server.socket = listener.dup()
        Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
