"""Times as the outputs write them."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


# The sensors of an array mostly share their windows' starts.
@lru_cache(maxsize=64)
def iso(nanoseconds: int) -> str:
    try:
        moment = _EPOCH + timedelta(microseconds=(nanoseconds + 500) // 1000)
    except OverflowError:
        return ""
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")
