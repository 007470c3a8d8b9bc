"""What a radio link does to packets, without I/O or a clock."""

from broker.links.link import Link, LinkCounts
from broker.links.spec import LinkSpec
from broker.links.trace import read_loss_trace

__all__ = ["Link", "LinkCounts", "LinkSpec", "read_loss_trace"]
