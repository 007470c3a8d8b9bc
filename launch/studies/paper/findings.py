"""What an experiment hands to the page: claims with their checks, tables and pictures."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum


class Verdict(StrEnum):
    HOLDS = "holds"
    IN_PART = "holds in part"
    INCONCLUSIVE = "inconclusive"
    FAILS = "does not hold"


@dataclass(frozen=True)
class Check:
    """One case of a claim, with the numbers that decide it."""

    evidence: str
    #: None where the difference is within the noise.
    passed: bool | None


@dataclass(frozen=True)
class Claim:
    """Something the paper says, the rule that each check applies, and the checks."""

    statement: str
    rule: str
    checks: Sequence[Check]
    #: The paper does not say it of every case, as when each check has other data. Otherwise
    #: it is a law or a trend, which one failed check refutes.
    divisible: bool = False
    #: It rests on a clip whose pixels repeat, which flatters every decoder.
    flattered: bool = False

    @property
    def passed(self) -> int:
        return sum(bool(check.passed) for check in self.checks)

    @property
    def undecided(self) -> int:
        return sum(check.passed is None for check in self.checks)

    @property
    def failed(self) -> int:
        return len(self.checks) - self.passed - self.undecided

    @property
    def verdict(self) -> Verdict:
        if not self.failed:
            return Verdict.INCONCLUSIVE if self.undecided else Verdict.HOLDS
        return Verdict.IN_PART if self.divisible and self.passed else Verdict.FAILS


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
