"""What can go wrong, by whose fault it is."""

import errno
import resource


class BrokerError(Exception):
    """The broker cannot be reached, did not start, or failed TLS verification."""


class AccessError(BrokerError):
    """The broker refused a password or a topic."""


class SettingsError(ValueError):
    """A URL or file that the user gave is unusable, or Mosquitto is not installed."""


def too_many_files(error: OSError | None = None, needed: int | None = None) -> str:
    """What to tell a user whose processes ran out of file descriptors, or would."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if error is not None and error.errno == errno.ENFILE:
        return "too many open files on this machine as a whole; close other programs"
    return (
        f"too many open files: a process may have {limit:,}"
        + (f" and this run needs about {needed:,}" if needed else "")
        + "; raise the limit (ulimit -n), or run fewer nodes on this host"
    )
