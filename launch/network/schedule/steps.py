"""Who sends what after whom: a schedule before it has times."""

from dataclasses import dataclass, field


@dataclass(eq=False)
class Step:
    """A node's sending of a generation, or a receiver's wait for it."""

    node: str
    #: The steps of other nodes whose packets it waits for.
    after: list["Step"] = field(default_factory=list)
    #: The node's step before this one. Its first is the window's end, and has none.
    previous: "Step | None" = None
    #: For each cluster: the highest rank that the node can hold by then, and the packets it sends.
    reach: dict[int, int] = field(default_factory=dict)
    packets: dict[int, int] = field(default_factory=dict)
    #: Steps that follow each other with the same number here are all due when the last of them is.
    lockstep: int | None = None

    def so_far(self) -> list["Step"]:
        """The node's steps up to this one, in order."""
        steps = [self]
        while (previous := steps[-1].previous) is not None:
            steps.append(previous)
        return steps[::-1]


def last_steps(steps: list[Step]) -> dict[str, Step]:
    return {step.node: step for step in steps}
