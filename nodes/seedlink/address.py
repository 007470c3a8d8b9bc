"""Where a SeedLink server listens."""

import re
from dataclasses import dataclass
from typing import Self

LOOPBACK = "127.0.0.1"
DEFAULT_PORT = 18000

_FORM = re.compile(
    r"(?:seedlink://)?(?:\[(?P<ipv6>[0-9a-f:.]+(?:%\w+)?)\]|(?P<host>[\w.-]*))(?::(?P<port>\d+))?/?",
    re.ASCII | re.IGNORECASE,
)


@dataclass(frozen=True)
class Address:
    host: str
    #: For a server, 0 takes any free port.
    port: int

    @classmethod
    def parse(cls, value: str | int) -> Self:
        """Read `host:port`, `[IPv6]:port`, a host alone, or a port alone, which is on loopback."""
        text = str(value).strip()
        match = _FORM.fullmatch(f":{text}" if text.lstrip("-").isdigit() else text)
        if not match or not any(match.groups()) or int(match["port"] or 0) > 65535:
            raise ValueError(
                f'should be "host:port" or a port up to 65535, such as "{LOOPBACK}:{DEFAULT_PORT}"'
            )
        return cls(match["ipv6"] or match["host"] or LOOPBACK, int(match["port"] or DEFAULT_PORT))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
