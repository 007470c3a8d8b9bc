"""What a radio link does to packets, without I/O or a clock."""

from broker.links.link import Link, LinkCounts
from broker.links.loss import LOSS_MODELS, LossModel
from broker.links.radio import Radio, RadioCounts, RadioSpec
from broker.links.spec import LinkSpec
from broker.links.trace import read_loss_traces
from broker.links.transmitter import busy_time

__all__ = [
    "LOSS_MODELS",
    "Link",
    "LinkCounts",
    "LinkSpec",
    "LossModel",
    "Radio",
    "RadioCounts",
    "RadioSpec",
    "busy_time",
    "read_loss_traces",
]
