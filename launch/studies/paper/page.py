"""Findings on disk: a PNG for each, a CSV for each table, and one page that holds them all."""

from base64 import b64encode
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from launch.results.pages import Filters, render_page
from launch.results.tables import write_csv
from launch.studies.paper.clips import Cast
from launch.studies.paper.findings import Finding, Verdict
from launch.studies.paper.noise import CONFIDENCE

#: A longer table is offered as a file only.
_MAX_SHOWN_ROWS = 64


def write_page(out: Path, findings: Sequence[Finding], cast: Cast, seed: int, quick: bool) -> Path:
    """Write everything into the folder `out`, and return the page."""
    files = {}
    for finding in findings:
        (out / f"{finding.name}.png").write_bytes(finding.png)
        for table in finding.tables:
            path = out / f"{table.name}.csv"
            write_csv(path, table.columns, ([_rounded(cell) for cell in row] for row in table.rows))
            files[table.name] = path.read_bytes()
    claims = [(finding, claim) for finding in findings for claim in finding.claims]
    write_csv(
        out / "verdicts.csv",
        (
            "place",
            "claim",
            "rule",
            "verdict",
            "passed",
            "checks",
            "within_noise",
            "compressed_clip",
        ),
        [
            (
                finding.place,
                c.statement,
                c.rule,
                c.verdict,
                c.passed,
                len(c.checks),
                c.undecided,
                int(c.flattered),
            )
            for finding, c in claims
        ],
    )
    filters: Filters = {"base64": lambda data: b64encode(data).decode(), "rounded": _rounded}
    counts = Counter(claim.verdict for _, claim in claims)
    html = render_page(
        "launch.studies.paper",
        "page.html",
        filters,
        findings=findings,
        cast=cast,
        files=files,
        counts={verdict: counts[verdict] for verdict in Verdict},
        flattered=sum(claim.flattered for _, claim in claims),
        confidence=f"{CONFIDENCE:.0%}",
        max_rows=_MAX_SHOWN_ROWS,
        seed=seed,
        quick=quick,
    )
    page = out / "paper.html"
    page.write_text(html, encoding="utf-8")
    return page


def _rounded(cell: object) -> object:
    return float(f"{cell:.6g}") if isinstance(cell, float) else cell
