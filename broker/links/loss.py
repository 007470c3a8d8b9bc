"""Loss models. A new one is a class here and a line in `LOSS_MODELS`."""

from collections.abc import Callable
from typing import Protocol

from broker.links.spec import LinkSpec


class LossModel(Protocol):
    def loses(self, chance: float) -> bool:
        """Say whether the next packet is lost, given a uniform draw from [0, 1)."""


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
        assert spec.burst is not None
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


class Replayed:
    """A recorded pattern, from its start and round again."""

    def __init__(self, spec: LinkSpec) -> None:
        assert spec.trace is not None
        self._trace = spec.trace
        self._position = -1

    def loses(self, chance: float) -> bool:
        self._position = (self._position + 1) % len(self._trace)
        return self._trace[self._position]


#: Each model under the `LinkSpec` field that selects it; the first that is not None wins.
LOSS_MODELS: dict[str, Callable[[LinkSpec], LossModel]] = {
    "trace": Replayed,
    "burst": GilbertElliott,
    "loss": Independent,
}


def make_loss_model(spec: LinkSpec) -> LossModel:
    """Return the model that `spec` selects, at its start."""
    return next(make(spec) for key, make in LOSS_MODELS.items() if getattr(spec, key) is not None)


def same_losses(one: LinkSpec, other: LinkSpec) -> bool:
    """Say whether two specs select the same model with the same settings."""
    return all(getattr(one, key) == getattr(other, key) for key in LOSS_MODELS)
