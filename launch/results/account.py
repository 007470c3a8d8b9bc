"""One receiver's results under one decoder, from the first to the last."""

import copy
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from launch.live.faults import StationState
from launch.results.description import Description
from launch.results.media import output_of
from launch.results.scoring.delivery import Delivery
from launch.results.scoring.history import History
from launch.results.scoring.score import Score
from launch.results.scoring.scored import Original, Scored
from launch.results.scoring.stations import Stations
from launch.results.scoring.versions import Generation, Settling
from nodes.deadlines import Deadlines
from nodes.results import Version


class Account:
    """Versions go in as they were decoded, and scored generations come out in order."""

    def __init__(
        self,
        description: Description,
        receiver: str,
        original: Original | None,
        first: int = 0,
        charted: bool = False,
    ) -> None:
        """It begins at generation `first`. Only a `charted` one keeps what the report draws."""
        manifest, settings = description.manifest, description.receivers[receiver]
        self.output = output = output_of(manifest)
        self.settling = Settling(Deadlines.of(manifest, settings), first)
        trigger = description.trigger if original else None
        self.score = Score(manifest, output, trigger, backfill=settings.backfill > 0)
        self.delivery = Delivery(manifest, output, first)
        self.history = History(manifest, output) if charted else None
        self.sketch = output.sketch() if charted else None
        self.stations = Stations(manifest, output.row_names()) if manifest.live else None
        self._manifest, self._original = manifest, original

    def add(self, versions: Iterable[Version]) -> list[Scored]:
        """Take one decode, and return the generations that it settles."""
        for version in versions:
            self.settling.add(version)
        return [self._score(generation) for generation in self.settling.settled()]

    def end(self, complete: bool) -> Iterator[Scored]:
        """Score the rest. In a complete run of a recording, what was never decoded is lost."""
        whole = complete and not self._manifest.live
        return map(self._score, self.settling.rest(self._manifest.generations if whole else 0))

    def provisional(self) -> tuple["Account", list[Scored]]:
        """A copy that has also scored what may still change, and those generations."""
        shared = self._manifest, self._original, self.settling
        twin = copy.deepcopy(self, {id(thing): thing for thing in shared})
        return twin, list(map(twin._score, self.settling.unsettled()))

    def totals(self, intake: Collection[StationState] = ()) -> dict[str, Any]:
        """`intake` is what the sensors of a live run had taken in when it ended."""
        return {"delivery": self.delivery.close(intake)} | self.score.close()

    def _score(self, generation: Generation) -> Scored:
        scored = Scored(generation, self.output, self._original, self._manifest.live)
        for part in (self.score, self.delivery, self.history, self.sketch, self.stations):
            if part is not None:
                part.add(scored)
        return scored
