"""What the Python programs share: the server's address and bounded waiting."""

import os
import time

import redis

PORT = int(os.environ["SERVER_PORT"])
PROTOCOL = int(os.environ["SERVER_PROTOCOL"])
PATIENCE_SECONDS = 30


def connect(**options):
    return redis.Redis(
        "127.0.0.1", PORT, protocol=PROTOCOL, socket_timeout=PATIENCE_SECONDS, **options
    )


def wait_for(what, probe):
    """Calls `probe` until it gives something true, and returns that."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.005)
    return found
