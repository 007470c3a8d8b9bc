"""What an experiment hands to the page: claims with their checks, tables and pictures."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from math import sqrt
from statistics import fmean, variance


class Verdict(StrEnum):
    HOLDS = "holds"
    IN_PART = "holds in part"
    FAILS = "does not hold"


@dataclass(frozen=True)
class Check:
    """One case of a claim, with the numbers that decide it."""

    evidence: str
    passed: bool


@dataclass(frozen=True)
class Claim:
    """Something the paper says, the rule that each check applies, and the checks."""

    statement: str
    rule: str
    checks: Sequence[Check]

    @property
    def passed(self) -> int:
        return sum(bool(check.passed) for check in self.checks)

    @property
    def verdict(self) -> Verdict:
        if not self.passed:
            return Verdict.FAILS
        return Verdict.HOLDS if self.passed == len(self.checks) else Verdict.IN_PART


@dataclass(frozen=True)
class Table:
    #: The file's name, less ".csv".
    name: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]


@dataclass(frozen=True)
class Finding:
    """One section of the page."""

    #: The picture's name, less ".png", and the section's anchor.
    name: str
    #: Where the paper has it: "Fig. 7", say.
    place: str
    title: str
    #: What was done, a paragraph each.
    method: Sequence[str]
    png: bytes
    tables: Sequence[Table]
    claims: Sequence[Claim]


def clearly_above(higher: Sequence[float], lower: Sequence[float]) -> bool:
    """Whether the first mean exceeds the second by more than twice the standard error of that.

    >>> clearly_above([5, 6, 7], [1, 2, 3]), clearly_above([1, 6, 11], [1, 2, 3])
    (True, False)
    """
    error = sqrt(variance(higher) / len(higher) + variance(lower) / len(lower))
    return fmean(higher) - fmean(lower) > 2 * error
