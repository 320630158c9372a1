"""Following a collection's changes."""

import json
import time
from collections import deque
from contextlib import suppress
from typing import Any

from pyarrow import ArrowException, flight

from ._errors import Unavailable, translated
from ._nodes import Nodes, encode

# How long a watch that has broken off tries to go on, through any node.
RETRY_SECONDS = 30


class Changes:
    """Changes or zone events, as the dictionaries that `meander watch` prints. Each id's come in order.

    It goes on by itself when a node fails, and may then repeat some."""

    #: A watch with this as its `start` gives everything that has not been taken yet, and may repeat some that has.
    cursor: str

    def __init__(self, nodes: Nodes, command: dict[str, Any]):
        self._nodes = nodes
        self._command = command
        self._waiting: deque[dict[str, Any]] = deque()
        # A watch that ends cannot be resumed, since its end would move.
        self._resumes = not command.get("watch", {"until_now": True})["until_now"]
        self._is_closed = False
        self._open()

    def __iter__(self) -> "Changes":
        return self

    def __next__(self) -> dict[str, Any]:
        while not self._waiting:
            self.cursor = self._next_cursor
            try:
                with translated():
                    self._take(self._reader.read_chunk())
            except Unavailable:
                if self._is_closed:
                    raise StopIteration from None
                if not self._resumes:
                    raise
                self._resume()
        return self._waiting.popleft()

    def __enter__(self) -> "Changes":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        self._release()

    def close(self) -> None:
        """Ends it, also from another thread."""
        self._is_closed = True
        if hasattr(self, "_reader"):
            self._reader.cancel()

    def _release(self) -> None:
        """pyarrow logs a warning for a stream that it has to close itself after a cancellation or an error."""
        if hasattr(self, "_writer"):
            self._reader.cancel()
            with suppress(ArrowException):
                self._writer.close()

    def _take(self, chunk: flight.FlightStreamChunk) -> None:
        message = json.loads(chunk.app_metadata.to_pybytes())
        self._waiting.extend(message["changes"])
        self._next_cursor: str = message["cursor"]

    def _open(self) -> None:
        def start(client: flight.FlightClient) -> None:
            descriptor = flight.FlightDescriptor.for_command(encode(self._command))
            self._release()
            self._writer, self._reader = client.do_exchange(descriptor, self._nodes.options)
            self._take(self._reader.read_chunk())

        self._nodes.call(start)
        self.cursor = self._next_cursor

    def _resume(self) -> None:
        self._command["watch"]["start"] = self.cursor
        deadline = time.monotonic() + RETRY_SECONDS
        while True:
            try:
                return self._open()
            except Unavailable:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.2)
