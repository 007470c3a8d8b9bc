"""Which state machine plays a node."""

from nodes.feedback.asking import AskingReceiver
from nodes.feedback.repairing import RepairingRelay
from nodes.media import Signal
from nodes.outbox import Outbox
from nodes.roles.backfill import BackfillingReceiver
from nodes.roles.base import Machine
from nodes.roles.receiver import Receiver
from nodes.roles.relay import Relay
from nodes.roles.sensor import Camera, Sensor
from nodes.specs import NodeSpec, Role
from nodes.tally import Tally


def build_machine(
    spec: NodeSpec, outbox: Outbox, tally: Tally, signal: Signal | None, first: int
) -> Machine:
    scheme, since = outbox.codec.scheme, tally.life.since

    def relay() -> Relay:
        return RepairingRelay(spec, outbox, tally) if spec.feedback else Relay(spec, outbox, since)

    if spec.role is Role.RECEIVER:
        if spec.feedback:
            return AskingReceiver(spec, outbox, since, first)
        return (BackfillingReceiver if spec.decode.backfill or scheme.manifest.live else Receiver)(
            spec.decode, scheme, first
        )
    if spec.role is Role.RELAY:
        return relay()
    if signal is None:
        raise ValueError(f'the sensor "{spec.name}" has no signal')
    if scheme.medium.mixed_at_source:
        return Camera(spec, outbox, signal, relay(), since)
    return Sensor(spec, outbox, signal, relay() if spec.hears or spec.feedback else None, since)
