"""Reading one receiver's journal as it grows, and knowing how much of it is needed no more."""

import io
from collections import deque
from collections.abc import Iterator
from typing import BinaryIO

from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.results.scoring.account import Account
from launch.results.scoring.scored import Scored
from nodes.results import from_journal_record
from nodes.storage.capture import Stop, as_record
from nodes.storage.records import RecordTail, RecordWriter, segments


class Follower:
    """One receiver's journal, its account, and its file in decoded/."""

    def __init__(
        self,
        name: str,
        account: Account,
        folder: RunFolder,
        description: Description,
        file: BinaryIO,
        first: int,
    ) -> None:
        self.name, self.account = name, account
        self.journal = RecordTail(folder.journal(name))
        self.writer = account.output.writer(file, description.receivers[name], first)
        self._file, self._generations = file, description.manifest.generations
        self._decodes = min((part.first for part in segments(folder.journal(name))), default=0)
        #: For each later segment of the journal: its start, and the newest generation before it.
        self._starts: deque[tuple[tuple[int, int], int]] = deque()
        self._segment, self._newest = self._decodes, -1

    def read(self) -> Iterator[Scored]:
        for record in self.journal.read():
            if (segment := self.journal.position[0]) != self._segment:
                self._segment = segment
                self._starts.append((self.journal.position, self._newest))
            results = from_journal_record(record)
            self._decodes += 1
            self._newest = max([self._newest, *(result.generation for result in results)])
            yield from self.account.add(results)

    def consumed(self) -> tuple[int, int] | None:
        """A new position in the journal before which every generation is settled."""
        position = None
        while self._starts and self._starts[0][1] < self.account.settling.next:
            position = self._starts.popleft()[0]
        return position

    def secure(self) -> tuple[int, int]:
        """Write all that is settled. Returns the next generation, and the size of the file."""
        self.writer.flush()
        return self.account.settling.next, self._file.seek(0, io.SEEK_END)

    def mark_end(self, folder: RunFolder) -> None:
        """If the journal stops short, say so in the capture, so that a replay stops there too."""
        if self.account.settling.next < self._generations:
            capture = RecordWriter(folder.capture(self.name))
            capture.write(as_record(Stop(self.account.settling.latest, self._decodes)))
            capture.close()
