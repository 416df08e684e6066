"""What the throwaway servers on loopback have in common."""

import json
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

Process = subprocess.Popen[bytes]


def free_port() -> int:
    """A port below the range of outgoing connections, so that it stays free while its server restarts."""
    while True:
        port = random.randrange(15_000, 32_000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def wait_for(what: str, ready: Callable[[], bool], process: Process | None = None, log: Path | None = None) -> None:
    deadline = time.monotonic() + 180
    while not ready():
        if time.monotonic() > deadline or (process and process.poll() is not None):
            tail = log.read_text(errors="replace")[-3000:] if log else ""
            raise RuntimeError(f"gave up waiting for {what}\n{tail}")
        time.sleep(0.1)


def kill(process: Process | None) -> None:
    if process:
        process.kill()
        process.wait()


def exit_on_signals() -> None:
    """Makes `finally` blocks run when the script is told to stop."""
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, lambda received, _: sys.exit(128 + received))


def obey(facts: Mapping[str, object], commands: Mapping[str, Callable[[], object]]) -> None:
    """Prints the facts as JSON, then runs a command for each line of input.

    Input ends when the parent does, however it does, so a test run leaves nothing behind.
    """
    print(json.dumps(facts), flush=True)
    for line in sys.stdin:
        commands[line.strip()]()
        print("done", flush=True)
