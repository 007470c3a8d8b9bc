"""Reading one receiver's journal as it grows, and knowing how much of it is needed no more."""

from collections import deque
from collections.abc import Iterator
from typing import BinaryIO

from pydantic import NonNegativeInt

from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.results.scoring.account import Account
from launch.results.scoring.scored import Scored
from nodes.results import from_journal_records
from nodes.storage.capture import Stop, as_record
from nodes.storage.records import RecordTail, RecordWriter, segments
from nodes.wire.manifest import Record


class Progress(Record):
    """How far one receiver's outputs have been written for good."""

    #: The first generation that is not in its file in decoded/, and that file's bytes.
    decoded: NonNegativeInt = 0
    size: NonNegativeInt = 0
    #: The first that is not in windows.csv.
    rows: NonNegativeInt = 0


class Follower:
    """One receiver's journal, its account, and its file in decoded/."""

    def __init__(
        self,
        name: str,
        account: Account,
        folder: RunFolder,
        description: Description,
        file: BinaryIO,
        begun: Progress,
    ) -> None:
        self.name, self.account, self.begun = name, account, begun
        self.journal = RecordTail(folder.journal(name))
        self.writer = account.output.writer(file, description.receivers[name], begun.decoded)
        self._file, self._generations = file, description.manifest.generations
        self._decodes = min((part.first for part in segments(folder.journal(name))), default=0)
        #: For each later segment of the journal: its start, and the newest generation before it.
        self._starts: deque[tuple[tuple[int, int], int]] = deque()
        self._segment, self._newest = self._decodes, -1

    def read(self) -> Iterator[Scored]:
        for versions in from_journal_records(self.journal.read()):
            if (segment := self.journal.position[0]) != self._segment:
                self._segment = segment
                self._starts.append((self.journal.position, self._newest))
            self._decodes += 1
            self._newest = max([self._newest, *(version.generation for version in versions)])
            yield from self.account.add(versions)

    def consumed(self) -> tuple[int, int] | None:
        """A new position in the journal before which every generation is written and dropped.

        Until the receiver has dropped a generation, its next life may need the versions to merge.
        """
        position, is_past = None, self.account.settling.is_past
        while self._starts and (last := self._starts[0][1]) < self.writer.written and is_past(last):
            position = self._starts.popleft()[0]
        return position

    def progress(self) -> Progress:
        self._file.flush()
        rows = max(self.account.settling.next, self.begun.rows)
        return Progress(decoded=self.writer.written, size=self._file.tell(), rows=rows)

    def mark_end(self, folder: RunFolder) -> None:
        """If the journal stops short, say so in the capture, so that a replay stops there too."""
        if self.account.settling.next < self._generations:
            capture = RecordWriter(folder.capture(self.name))
            capture.write(as_record(Stop(self.account.settling.latest, self._decodes)))
            capture.close()
