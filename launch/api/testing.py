"""A private broker for users' tests and scripts."""

from typing import Literal, Self

from broker.server import PrivateBroker
from launch.api.session import our_errors


class Broker:
    """An MQTT broker on a free loopback port, with no passwords, for the length of a `with`."""

    def __init__(self, kind: Literal["embedded", "mosquitto"] = "embedded") -> None:
        self.kind = kind
        with our_errors():
            self._broker = PrivateBroker(kind)

    def __enter__(self) -> Self:
        with our_errors():
            self._broker.__enter__()
        return self

    def __exit__(self, *details: object) -> None:
        self._broker.__exit__(*details)

    def __str__(self) -> str:
        return self.url

    @property
    def url(self) -> str:
        """As `run` takes it: mqtt://127.0.0.1:PORT."""
        return str(self._broker.endpoint)

    @property
    def host(self) -> str:
        return self._broker.endpoint.host

    @property
    def port(self) -> int:
        return self._broker.endpoint.port

    def stop(self) -> None:
        """End it as a crash would."""
        self._broker.stop()

    def start(self) -> None:
        """Start it again on the same port."""
        with our_errors():
            self._broker.start()
