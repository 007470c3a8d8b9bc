"""What a medium does for the nodes: it cuts a signal into windows of symbols, and restores them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats, Ints, Symbols
from gfcore.decoders.base import Equations, Status
from nodes.specs import DecodeSpec
from nodes.wire.quality import Quality

#: Returns the samples (L,) or frames (N, H, W) in a span of the sample clock. NaN is a gap.
#: A live one also has `ready(span)`, which is true once no more of the span will come,
#: and `quality(span)`, which is what its station said of them, unless the manifest says that.
Signal: TypeAlias = Callable[[range], Floats]


#: One source's window: its cluster, its source index, its symbols and its side information.
Window: TypeAlias = tuple[int, int, Symbols | Ints, bytes]


@dataclass(frozen=True)
class Restored:
    """What a receiver made of one cluster's generation. Arrays have NaN where there is nothing."""

    status: tuple[Status, ...]
    #: (N, L) in the input's units.
    samples: Floats
    remark: str = ""
    #: (N,): no sample of a bit-exact window is further than this from the input.
    bounds: Floats | None = None
    #: (N,): the layers decoded, and the mean square error that the sensor stated for them.
    layers: tuple[int, ...] | None = None
    errors: Floats | None = None


#: Turns one sensor's samples for a generation into its windows. It may remember earlier ones.
Encoder: TypeAlias = Callable[[Floats, int], list[Window]]
#: Decodes the clusters that go together, from their equations and the generation's number.
Restorer: TypeAlias = Callable[[Mapping[int, Equations], int], list[Restored]]


class Medium(ABC):
    #: How its samples are stored.
    dtype: ClassVar[type[np.generic]]
    #: Whether one sensor holds a whole cluster, and so codes it before anything is sent.
    mixed_at_source: ClassVar[bool]

    @property
    @abstractmethod
    def positions(self) -> dict[str, tuple[float, float]]:
        """Each sensor's node, and where it stands."""

    @property
    def aliases(self) -> dict[str, str]:
        """Other names of sensors, each with the node's."""
        return {}

    @abstractmethod
    def sources_of(self, sensor: str) -> dict[int, set[int]]:
        """The sources that a sensor records, by cluster. Other nodes have none."""

    @abstractmethod
    def locate(self, sensor: str, span: range) -> tuple[int, tuple[int, ...]]:
        """Where a sensor's span begins in the flattened recording, and its shape."""

    @abstractmethod
    def signal(self, samples: NDArray[Any], sensor: str) -> Signal:
        """What one sensor records of a whole recording."""

    @abstractmethod
    def cut(self, samples: NDArray[Any], cluster: int, generation: int) -> Floats:
        """The (N, L) windows of a cluster's generation, out of a whole recording."""

    @abstractmethod
    def symbols(self, cluster: int, generation: int) -> int:
        """The symbols in one window."""

    @abstractmethod
    def encoder(self, sensor: str) -> Encoder: ...

    @abstractmethod
    def restorer(self, spec: DecodeSpec) -> Restorer:
        """It learns from one generation for the next, and can be copied with `deepcopy`."""

    @abstractmethod
    def warm_up(self, decoders: set[str]) -> None:
        """Compile or load the kernels that its sensors and these decoders will call."""

    def first_trial(self, cluster: int) -> int | None:
        """The rank from which a cluster is worth trying to decode on its own, if it ever is."""
        return None

    def live_output(
        self,
        cluster: int,
        generation: int,
        restored: Restored,
        gain: float | None = None,
        qualities: Sequence[Quality] | None = None,
    ) -> Iterator[bytes]:
        """The messages of the `decoded` topic. With a `gain`, samples times it, as integers."""
        return iter(())
