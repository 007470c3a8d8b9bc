"""From the receivers' journals to the files that users read, while a run goes and at its end.

Theory of operation. The files and the score are sinks of each receiver's stream of versions, which
they read from its journal. The receiver's `Account` holds each generation until it can no longer
change, and scores it. The generation is then appended to decoded/ and windows.csv, once and in
order. A live run also shows the generations that may still change, as provisional rows and pages.

Journals would grow without bound, so their old segments are deleted. Before that, a `Bookmark`
records how much of each file is written for good. A resumed host cuts its files back to the
bookmark, and reads what is left of the journals.

A live run renews `report.html`, `summary.json` and `windows.csv` every two seconds, or less often
if that would take over a twentieth of the time. The page reloads itself and charts the last five
minutes. The first two files are replaced whole. In `windows.csv`, backfill may rewrite the last
rows, and receivers' rows are interleaved until the end.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

from pydantic import NonNegativeInt

from launch.errors import RunError
from launch.results.account import Account
from launch.results.description import Description, read_stored, write_json
from launch.results.folder import RunFolder
from launch.results.media import output_of
from launch.results.report import MAX_CHARTED, write_report
from launch.results.scoring.scored import Original, Scored
from launch.results.summary import Comparison, compare_decoders, summarise
from launch.results.traffic import Traffic
from launch.results.windows import WindowTable, rows
from nodes.media.guard import FAILED, REFUSED
from nodes.results import from_journal_records
from nodes.specs import Role
from nodes.storage.capture import Stop, as_record
from nodes.storage.recorder import read_journal
from nodes.storage.records import RecordTail, RecordWriter, segments
from nodes.wire.manifest import Record

#: Wall-clock seconds between looks at the journals, and at least between a live run's pages.
READ_INTERVAL, PAGE_INTERVAL = 0.05, 2.0
#: The share of the time that writing those pages may take.
PAGE_SHARE = 0.05
#: Characters of rows that are held back and written together.
_ROWS_HELD = 1 << 18


class Written(Record):
    """How far one receiver's outputs have been written for good."""

    #: The first generation that is not in its file in decoded/, and that file's bytes.
    decoded: NonNegativeInt = 0
    size: NonNegativeInt = 0
    #: The first that is not in windows.csv.
    rows: NonNegativeInt = 0


class Bookmark(Record):
    """What had been written for good when the journals' start was dropped."""

    #: The bytes of windows.csv.
    rows: int = 0
    receivers: dict[str, Written] = {}  # noqa: RUF012 (pydantic copies it)


class _Follower:
    """One receiver's journal, its account, and its file in decoded/."""

    def __init__(
        self,
        name: str,
        account: Account,
        folder: RunFolder,
        description: Description,
        file: BinaryIO,
        begun: Written,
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

        Until it has dropped a generation, a restarted receiver may need the versions to merge.
        """
        position, is_past = None, self.account.settling.is_past
        while self._starts and (last := self._starts[0][1]) < self.writer.written and is_past(last):
            position = self._starts.popleft()[0]
        return position

    def written(self) -> Written:
        self._file.flush()
        rows = max(self.account.settling.next, self.begun.rows)
        return Written(decoded=self.writer.written, size=self._file.tell(), rows=rows)

    def mark_end(self, folder: RunFolder) -> None:
        """If the journal stops short, say so in the capture, so that a replay stops there too."""
        if self.account.settling.next < self._generations:
            capture = RecordWriter(folder.capture(self.name))
            capture.write(as_record(Stop(self.account.settling.latest, self._decodes)))
            capture.close()


class Outputs:
    """Follows a run's journals in flat memory. Call `update` now and then, and `finish` once."""

    def __init__(
        self,
        folder: RunFolder,
        description: Description,
        original: Original | None,
        firsts: Mapping[str, int] | None = None,
    ) -> None:
        """`firsts` has the generation at which a receiver's results begin, if that is not 0."""
        self._folder, self._original = folder, original
        self._next_read = self._next_pages = 0.0
        self._files = ExitStack()
        mark = Bookmark(receivers={name: Written(decoded=g) for name, g in (firsts or {}).items()})
        if folder.bookmark.exists():
            mark = read_stored(folder.bookmark, Bookmark)
            first = max((each.decoded for each in mark.receivers.values()), default=0)
            whole = "windows.csv and decoded/ are whole, but the totals"
            description = description.noting(
                f"the run was resumed: {whole if mark.rows else 'these outputs'} begin at "
                f"generation {first:,}"
            )
        self._description = description
        with self._writing():
            # A resumed host has one from when it stopped, which a kill must not leave standing.
            folder.traffic.unlink(missing_ok=True)
            measure = output_of(description.manifest).words.measure
            self._table = WindowTable(folder.windows, measure, mark.rows)
            self._files.callback(self._table.close)
            self._followers = {
                name: self._follow(name, index < MAX_CHARTED, mark.receivers.get(name, Written()))
                for index, name in enumerate(description.receivers)
            }

    def update(self, traffic: Callable[[], Traffic] = Traffic) -> None:
        """Score and write what has come. In a live run, renew the pages if they are due."""
        if time.monotonic() < self._next_read:
            return
        with self._writing():
            for follower in self._followers.values():
                self._write(follower, follower.read())
            self._drop_consumed()
            if self._description.manifest.live and (begun := time.monotonic()) >= self._next_pages:
                self._show(traffic())
                spent = time.monotonic() - begun
                self._next_pages = begun + max(PAGE_INTERVAL, spent / PAGE_SHARE)
        self._next_read = time.monotonic() + READ_INTERVAL

    def finish(
        self, traffic: Traffic, compare: bool, interrupted: Callable[[], bool] = lambda: False
    ) -> dict[str, Any]:
        """Write every output, and return the summary. No receiver may be running still.

        `compare` adds the other decoders to it. That is an extra, which an interruption cuts short.
        """
        folder, description = self._folder, self._description
        # An interrupted host of a lab may yet resume.
        over = description.mode != "node" or (traffic.complete and not interrupted())
        with self._writing():
            with self._files:
                for follower in self._followers.values():
                    self._write(follower, follower.read())
                    follower.mark_end(folder)
                write_json(folder.traffic, traffic.model_dump(mode="json"))
                for follower in self._followers.values():
                    self._write(follower, follower.account.end(traffic.complete))
                    follower.writer.close()
                self._table.flush()
            if len(self._followers) > 1 and (over or not folder.bookmark.exists()):
                self._table.group(list(self._followers))
            # A live run has no length, and Ctrl-C should end it at once.
            wanted = compare and traffic.complete and not description.manifest.live
            comparisons = {
                name: compare_decoders(folder, description, name, self._original, interrupted)
                for name in self._followers
                if wanted
            }
            accounts = {name: follower.account for name, follower in self._followers.items()}
            summary = self._write_pages(traffic, accounts, comparisons, running=False)
            if over:
                folder.remove_journals(description.receivers, keep_rings=description.manifest.live)
        return summary

    def _follow(self, name: str, charted: bool, begun: Written) -> _Follower:
        account = Account(self._description, name, self._original, begun.decoded, charted)
        path = self._folder.decoded(name, account.output.words.suffix)
        file = self._files.enter_context(path.open("ab"))
        file.seek(file.truncate(begun.size))
        return _Follower(name, account, self._folder, self._description, file, begun)

    def _write(self, follower: _Follower, generations: Iterable[Scored]) -> None:
        for scored in generations:
            follower.writer.add(scored)
            if scored.index >= follower.begun.rows:
                self._table.add(self._rows(follower.name, scored))
            if self._table.held > _ROWS_HELD:
                self._table.flush()

    def _rows(self, name: str, scored: Scored) -> Iterator[tuple[object, ...]]:
        return rows(name, scored, self._description.manifest.window_end(scored.index))

    def _drop_consumed(self) -> None:
        consumed = {f: position for f in self._followers.values() if (position := f.consumed())}
        if not consumed:
            return
        self._table.flush()
        self._next_pages = 0.0
        places = {name: follower.written() for name, follower in self._followers.items()}
        mark = Bookmark(rows=self._table.size, receivers=places)
        write_json(self._folder.bookmark, mark.model_dump())
        for follower, position in consumed.items():
            follower.journal.drop(position)

    def _show(self, traffic: Traffic) -> None:
        views = {name: f.account.provisional() for name, f in self._followers.items()}
        self._table.flush(
            row for name, (_, rest) in views.items() for s in rest for row in self._rows(name, s)
        )
        accounts = {name: account for name, (account, _) in views.items()}
        self._write_pages(traffic, accounts, {}, running=True)

    def _write_pages(
        self,
        traffic: Traffic,
        accounts: Mapping[str, Account],
        comparisons: Mapping[str, Comparison],
        running: bool,
    ) -> dict[str, Any]:
        description = self._description
        summary = summarise(description, traffic, self._original, accounts, comparisons, running)
        write_json(self._folder.summary, summary)
        write_report(self._folder.report, description, summary, accounts)
        return summary

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"cannot write to {self._folder.path}: {error.strerror or error}. Its capture is "
                "kept, and gfmesh replay can make the outputs from that"
            ) from None


def write_outputs(
    folder: RunFolder,
    description: Description,
    traffic: Traffic,
    original: Original | None,
    compare: bool,
    interrupted: Callable[[], bool] = lambda: False,
) -> dict[str, Any]:
    """All the outputs of a run that has ended."""
    return Outputs(folder, description, original).finish(traffic, compare, interrupted)


def flat_totals(
    folder: RunFolder, description: Description, traffic: Traffic, original: Original
) -> list[dict[str, Any]]:
    """Score a run that has ended, write nothing, and return a row of numbers for each receiver."""
    sent = {key: traffic.total(key, description.senders) for key in ("sent", "sent_bytes")}
    sensors = (name for name, place in description.nodes.items() if place.role is Role.SENSOR)
    joules = [traffic.nodes[name].energy for name in sensors if name in traffic.nodes]
    of_radios = {
        "air_time": traffic.air_time,
        "air_load": traffic.air_load,
        "busy_share": max((channel.busy_share for channel in traffic.channels), default=None),
        "energy": traffic.energy,
        "max_sensor_energy": max(filter(None, joules), default=None),
        "metered": traffic.metered,
    }
    air = {key: value for key, value in of_radios.items() if value is not None}
    table = []
    for name in description.receivers:
        account = Account(description, name, original)
        for versions in read_journal(folder.journal(name)):
            account.add(versions)
        deque(account.end(complete=True), 0)
        totals = account.totals()
        row = {"receiver": name, **totals["status"], **_numbers(totals)}
        row |= {f"timeout_{k}": v for k, v in _numbers(totals.get("at_timeout", {})).items()}
        for key in filter(totals.__contains__, ("delay", "final_delay")):
            row |= {f"{of}_{key}": (totals[key] or {}).get(of) for of in ("median", "max")}
        failures = (remark for remark in totals["remarks"] if remark.startswith(FAILED))
        row |= {"refused": totals["remarks"].get(REFUSED, 0)}
        row |= {"decoder_failure": next(failures, None)}
        empty = {"empty": sum(totals["empty"].values()), "empty_lost": totals["empty"]["lost"]}
        table.append(row | sent | air | totals["delivery"] | empty)
    return table


def _numbers(totals: dict[str, Any]) -> dict[str, Any]:
    return {
        key: value
        for key, value in totals.items()
        if not isinstance(value, dict) and not key.endswith(("delay", "_window"))
    }
