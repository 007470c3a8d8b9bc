"""The process that runs a private broker for as long as its owner lives.

It sends its owner the ids of the processes that it started once the broker listens. If the broker
does not start, the keeper ends, and the last line that it printed says why.
"""

import logging
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NoReturn

from broker.processes import QUIT, Parent, allow_many_files

#: Seconds between looks at the owner.
_WATCH_INTERVAL = 0.1
#: As in a shell, the exit code is this plus the number of the signal that ended the broker.
KILLED = 128


def keep(owner: Parent, port: int, settings: str, mosquitto: Path | None) -> NoReturn:
    """Run the program `mosquitto`, or else the embedded broker, with this configuration."""
    code = _run_broker(owner, port, settings, mosquitto)
    # rumqttd has no way to stop but the end of its process.
    os._exit(code if code >= 0 else KILLED - code)


def _run_broker(owner: Parent, port: int, settings: str, mosquitto: Path | None) -> int:
    """Return the broker's exit code if it ended by itself, and else 0."""
    stop, listening = threading.Event(), threading.Event()
    signals: list[int] = []
    signal.signal(QUIT, lambda number, frame: signals.append(number))
    # Mosquitto would handle SIGTERM though we ignore it, but it inherits this mask.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])

    def wanted() -> bool:
        return not signals and not stop.is_set() and owner.alive

    allow_many_files()
    with ExitStack() as cleanup:
        with tempfile.TemporaryDirectory(prefix="gfmesh-broker-") as folder:
            config = Path(folder, "broker.conf" if mosquitto else "broker.toml")
            config.write_text(settings)
            if mosquitto:
                child = cleanup.enter_context(
                    subprocess.Popen([mosquitto, "-c", config], stderr=subprocess.PIPE)
                )
                cleanup.callback(child.kill)
                _in_background(lambda: _follow_mosquitto(child, listening), stop)
            else:
                _in_background(lambda: _serve_embedded(config), stop)
            while wanted() and not listening.wait(0.005):
                if not mosquitto and _adopt_listener(port):
                    listening.set()
        if listening.is_set():
            owner.send([child.pid] if mosquitto else [])
            # Nobody reads on, and the log would grow for as long as the broker runs.
            for stream in (sys.stdout, sys.stderr):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        while wanted():
            time.sleep(_WATCH_INTERVAL)
        if stop.is_set():
            return child.wait() if mosquitto else 1
    return 0


def _in_background(work: Callable[[], None], finished: threading.Event) -> None:
    def run() -> None:
        try:
            work()
        except Exception as error:
            print(error, flush=True)
        finally:
            finished.set()

    threading.Thread(target=run, daemon=True).start()


def _follow_mosquitto(child: subprocess.Popen[bytes], listening: threading.Event) -> None:
    for line in child.stderr or ():
        if line.rstrip().endswith(b" running"):
            listening.set()
        elif not listening.is_set() and b"Error" in line:
            print(line.decode(errors="replace"), end="", flush=True)


def _serve_embedded(config: Path) -> None:
    # rumqttd logs every packet at the level of an error.
    logging.getLogger("rumqttd").setLevel(logging.CRITICAL)
    from iotcore import IotCoreBroker

    IotCoreBroker(config_path=str(config)).run_forever()


def _adopt_listener(port: int) -> bool:
    """Find rumqttd's socket in this process, and say whether it is listening yet.

    rumqttd has no setting for TCP_NODELAY, without which a message can wait 40 ms for an
    acknowledgement. Accepted sockets inherit the option from the listener.
    """
    for descriptor in range(3, 64):
        with suppress(OSError):
            found = socket.socket(fileno=descriptor)
            try:
                if found.family == socket.AF_INET and found.getsockname()[1] == port:
                    found.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    socket.create_connection(found.getsockname()).close()
                    return True
            finally:
                found.detach()
    return False
