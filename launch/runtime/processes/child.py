"""The launcher's end of one worker."""

import asyncio
import select
import signal
from collections.abc import Callable
from contextlib import suppress

from broker.errors import BrokerError
from launch.errors import PluginError, RunError, ScenarioError
from launch.failures import explain
from launch.runtime.processes.messages import Account, Job, News, Progress
from launch.runtime.processes.zygote import Zygote


class Child:
    """Forks a worker and follows what it says. `fail` is told if it ends in any way unplanned."""

    def __init__(self, job: Job, zygote: Zygote, fail: Callable[[Exception], None]) -> None:
        self.names = tuple(spec.name for spec in job.specs)
        #: What messages call it.
        self.who = f'node "{self.names[0]}"' + " or one beside it" * (len(self.names) > 1)
        self.news = News()
        self.progress = Progress()
        self.account = Account()
        #: How many accounts it has given.
        self.accounts = 0
        self._zygote, self._fail = zygote, fail
        self._pid, self._pipe = zygote.fork()
        self._pipe.send(job)
        self._room = select.poll()
        self._room.register(self._pipe, select.POLLOUT)
        asyncio.get_running_loop().add_reader(self._pipe.fileno(), self._hear)

    @property
    def alive(self) -> bool:
        return not self._pipe.closed

    def tell(self) -> None:
        """Send the news, unless that would block: a stalled worker must not stall the launcher."""
        if self.news and self.alive and self._room.poll(0):
            with suppress(ConnectionError):
                self._pipe.send(self.news)
            self.news = News()

    def close(self) -> None:
        if self.alive:
            asyncio.get_running_loop().remove_reader(self._pipe.fileno())
            self._pipe.close()

    def _hear(self) -> None:
        try:
            message = self._pipe.recv()
        except (EOFError, OSError):
            self.close()
            message = None if self.account.final else self._cause_of_death()
        if isinstance(message, Progress):
            self.progress = message
        elif isinstance(message, Account):
            self.account, self.accounts = message, self.accounts + 1
        elif isinstance(message, BrokerError | PluginError | ScenarioError):
            self._fail(message)
        elif message is not None:
            reason = explain(message) or message
            failure = RunError(f"{self.who} failed: {reason}")
            failure.node_traceback = getattr(reason, "node_traceback", None)
            self._fail(failure)

    def _cause_of_death(self) -> RunError:
        try:
            code = self._zygote.reap(self._pid)
        except (RunError, OSError):
            return RunError("it ended unexpectedly")
        if code < 0:
            return RunError(f"it was ended by {signal.Signals(-code).name}")
        return RunError(f"it ended with status {code}")
