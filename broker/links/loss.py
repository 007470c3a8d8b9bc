"""Loss models, by name. Each is built for one link as `Model(spec, **spec.loss_options)`."""

import hashlib
import math
import struct
from collections.abc import Callable
from itertools import count
from typing import ClassVar, Protocol

from broker.errors import SettingsError
from broker.links import ieee802154
from broker.links.spec import LinkSpec


class LossModel(Protocol):
    """It may also have a `bit_error_rate`, which loses frames by their length, and `faded(time)`,
    which loses them by their time. Its class may have `link_keys`: the defaults that a scenario
    takes on when it names the model."""

    def loses(self, chance: float) -> bool:
        """Say whether the next packet or frame is lost, given a uniform draw from [0, 1)."""


class Independent:
    """Every packet is lost with the same probability."""

    def __init__(self, spec: LinkSpec) -> None:
        self._loss = spec.loss

    def loses(self, chance: float) -> bool:
        return chance < self._loss


class GilbertElliott:
    """A good state that loses nothing and a bad one that loses everything.

    For mean loss L and mean burst B, bad turns good with probability 1/B and good turns bad with
    L / (B·(1 − L)). The first packet meets the stationary state.
    """

    def __init__(self, spec: LinkSpec) -> None:
        if spec.burst is None:
            raise ValueError("it needs the key burst")
        self._next = spec.loss
        if spec.loss == 1:
            self._after_loss = self._after_delivery = 1.0
        else:
            self._after_loss = 1 - 1 / spec.burst
            self._after_delivery = spec.loss / (spec.burst * (1 - spec.loss))

    def loses(self, chance: float) -> bool:
        lost = chance < self._next
        self._next = self._after_loss if lost else self._after_delivery
        return lost


class Fading:
    """Gilbert-Elliott in continuous time: a fade loses every frame, whatever is sent.

    For mean loss L and mean fade T, the state is drawn afresh at the events of a Poisson process,
    one every T·(1 − L) seconds on average, and is a fade with probability L. Fades and the gaps
    between them are then exponential, with means T and T·(1 − L)/L.

    The events in each cell of T·(1 − L) seconds are a hash of the cell's number. So the state at
    any time is found in a few steps, and is the same for a node that has restarted.
    """

    def __init__(self, spec: LinkSpec) -> None:
        if spec.burst_time is None:
            raise ValueError("it needs the key burst_time")
        self._loss, self._seed = spec.loss, spec.fade_seed
        self._cell_time = spec.burst_time * (1 - spec.loss)

    def loses(self, chance: float) -> bool:
        return False

    def faded(self, time: float) -> bool:
        if self._loss in (0, 1):
            return self._loss == 1
        now = time / self._cell_time
        cell = math.floor(now)
        while True:
            # Walk back from the cell's end to the latest event that is not after `now`.
            event = cell + 1.0
            for number in count():
                digest = hashlib.blake2s(b"%d %d %d" % (self._seed, cell, number)).digest()
                gap, state = ((word + 0.5) / 2**32 for word in struct.unpack_from("<2I", digest))
                event += math.log(gap)
                if event < cell:
                    break
                if event <= now:
                    return bool(state < self._loss)
            cell -= 1


class Replayed:
    """A recorded pattern, from the link's place in it and round again."""

    def __init__(self, spec: LinkSpec) -> None:
        if spec.trace is None:
            raise ValueError("it needs the key trace")
        self._trace = spec.trace
        self._position = spec.trace_start - 1

    def loses(self, chance: float) -> bool:
        self._position = (self._position + 1) % len(self._trace)
        return self._trace[self._position]


class Ieee802154:
    """Bit errors by distance on the 2.4 GHz band, on top of the losses that the keys select."""

    link_keys: ClassVar = ieee802154.LINK_KEYS

    def __init__(self, spec: LinkSpec, **options: float) -> None:
        if spec.distance is None:
            raise ValueError("it needs the key distance")
        snr = ieee802154.Propagation.of(options).snr(spec.distance, spec.path_seed)
        self.bit_error_rate = ieee802154.bit_error_rate(snr)
        self._other = _selected_by_keys(spec)
        self.faded = getattr(self._other, "faded", None)

    def loses(self, chance: float) -> bool:
        return self._other.loses(chance)


#: A link takes the model that its `loss_model` names, or else the first whose name is a setting
#: that it has.
LOSS_MODELS: dict[str, Callable[..., LossModel]] = {
    "trace": Replayed,
    "burst": GilbertElliott,
    "burst_time": Fading,
    "loss": Independent,
    "802.15.4": Ieee802154,
}
_OTHER_LOSS_KEYS = ("trace_offset", "loss_model", "loss_options", "distance")


def make_loss_model(spec: LinkSpec) -> LossModel:
    """Return the model that `spec` selects, at its start."""
    name = spec.loss_model
    if name is None:
        return _selected_by_keys(spec)
    if name not in LOSS_MODELS:
        raise SettingsError(f'loss_model must be one of {", ".join(LOSS_MODELS)}, not "{name}"')
    try:
        return LOSS_MODELS[name](spec, **spec.loss_options)
    except (TypeError, ValueError) as error:
        raise SettingsError(f'the loss model "{name}" refuses its settings: {error}') from error


def same_losses(one: LinkSpec, other: LinkSpec) -> bool:
    """Say whether two specs select the same model with the same settings."""
    keys = *LOSS_MODELS, *_OTHER_LOSS_KEYS
    return all(getattr(one, key, None) == getattr(other, key, None) for key in keys)


def _selected_by_keys(spec: LinkSpec) -> LossModel:
    name = next(name for name in LOSS_MODELS if getattr(spec, name, None) is not None)
    return LOSS_MODELS[name](spec)
