"""Which files in a folder gfmesh wrote.

They are known by what they hold, or by being named in a file that is, so a folder needs no list
of its own, and that of any version is recognised. In doubt, a file is the user's.
"""

import glob
import json
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

_HEAD_BYTES = 4096
_MAX_BYTES = 256 << 20
_PAGE = rb"(?s).*<title>gfmesh\b"
_LISTED = "<!-- written with this page: {} -->\n"


def file_name(name: str) -> str:
    """A node's name, with all that a file system could read as more than text escaped as %XX."""
    unsafe = r'[\x00-\x1f\x7f/\\:*?"<>|%]|^\.'
    return re.sub(unsafe, lambda match: f"%{ord(match[0]):02X}", name)


def with_parts(path: Path) -> list[Path]:
    """A capture or journal, and the numbered segments into which it has been rotated."""
    parts = path.parent.glob(f"{glob.escape(path.name)}.[0-9]*")
    return [path, *sorted(part for part in parts if part.suffix[1:].isdigit())]


def journals(folder: Path, receiver: str) -> list[Path]:
    """What a receiver needs only while it runs: its journal, and what it serves over SeedLink."""
    journal = folder / ".journal" / f"{file_name(receiver)}.journal"
    return [*with_parts(journal), ring(folder, receiver)]


def ring(folder: Path, receiver: str) -> Path:
    return folder / ".journal" / f"{file_name(receiver)}.ring"


def of_receiver(folder: Path, receiver: str) -> list[Path]:
    """The files that a run writes for a receiver, whether they exist or not."""
    name = file_name(receiver)
    return [
        *(folder / "decoded" / f"{name}{suffix}" for suffix in (".mseed", ".y4m")),
        *with_parts(folder / "capture" / f"{name}.capture"),
        *journals(folder, receiver),
    ]


def of_live_run(folder: Path, receivers: Iterable[str], ids: Collection[str]) -> list[Path]:
    """The further files of a live run of these streams: SDS day files, and a scenario for them."""
    if not ids:
        return []
    archives = [folder / "input", *(folder / "archive" / file_name(name) for name in receivers)]
    days = (path for archive in archives for path in archive.rglob("*.D.*"))
    own = [path for path in days if re.sub(r"\.D\.\d{4}\.\d{3}$", "", path.name) in ids]
    own += [path for path in (folder / "input" / "aside").glob("*/**/*") if _is_set_aside(path)]
    return [
        *dict.fromkeys(own),
        folder / "input" / "stations.csv",
        folder / "input" / "scenario.toml",
    ]


def _is_set_aside(path: Path) -> bool:
    """Whether it is named as a file of records in `input/aside/` is."""
    return bool(re.fullmatch(r"([^.]*\.){4}(bin|D\.\d{4}\.\d{3}(\.bin|\.mseed3)?)", path.name))


def sessions(folder: Path) -> list[Path]:
    """The folders of a live run's earlier sessions, oldest first."""
    found = (path for path in folder.glob("earlier/[0-9]*") if path.name.isdecimal())
    return sorted(found, key=lambda path: int(path.name))


def descriptions(folder: Path) -> list[Path]:
    """The descriptions of a run and of its earlier sessions, oldest first."""
    paths = (each / "capture" / "run.json" for each in (*sessions(folder), folder))
    return [path for path in paths if path.is_file() and path.stat().st_size]


def lasting(folder: Path) -> list[Path]:
    """What the sessions of a live run share, and no command deletes: its archives and rings."""
    if folder.resolve().parent.name == "earlier" and (folder / "input").is_symlink():
        # An earlier session has only a link to the input of the run that goes on.
        return []
    runs = (_json(path, "manifest", "receivers") for path in descriptions(folder))
    live = [run for run in runs if run and isinstance(run["receivers"], dict) and _live_ids(run)]
    receivers = {name for run in live for name in run["receivers"]}
    # A kill or a full disk may have left it empty.
    kept = _begins(folder / "input" / "scenario.toml", rb"# What the sensors of a live run|\Z")
    files = of_live_run(folder, receivers, {name for run in live for name in _live_ids(run)})
    files = [path for path in files if kept or path.parent != folder / "input"]
    files += [ring(folder, name) for name in receivers]
    return [path for path in files if path.is_file() and not path.is_symlink()]


def of_run(folder: Path) -> list[Path]:
    """The other files of an earlier run, finished or not. Those that name the rest come last."""
    description, summary = folder / "capture" / "run.json", folder / "summary.json"
    records = {
        description: _json(description, "format", "mode", "run", "manifest", "receivers"),
        summary: _json(summary, "format", "mode", "run", "versions", "receivers"),
    }
    files = [folder / ".journal" / "bookmark.json"] if records[description] else []
    for record in filter(None, records.values()):
        # A run has one medium, so a file with the other's suffix is not its own.
        source = record.get("manifest") or record.get("source")
        video = isinstance(source, dict) and source.get("kind") == "video"
        for name in record["receivers"] if isinstance(record["receivers"], dict) else ():
            other = ".mseed" if video else ".y4m"
            files += [path for path in of_receiver(folder, name) if path.suffix != other]
    if (run := records[description]) and _live_ids(run):
        files = [path for path in files if path.suffix != ".ring"]
        files.append(folder / "capture" / "taken.csv")
    if _begins(folder / "windows.csv", rb"receiver,generation,source,start,samples,rank,status,"):
        files.append(folder / "windows.csv")
    if _begins(folder / "report.html", _PAGE):
        files.append(folder / "report.html")
    if _json(folder / "capture" / "traffic.json", "format", "complete", "links", "nodes"):
        files.append(folder / "capture" / "traffic.json")
    files += [path for path in (summary, description) if records[path]]
    # A run that was killed just after it had claimed the folder.
    if description.is_file() and not description.stat().st_size:
        files.append(description)
    return [path for path in dict.fromkeys(files) if path.is_file() and not path.is_symlink()]


def is_sweep(folder: Path) -> bool:
    """Whether a sweep has written here. It makes its lock first, and sweep.json a moment later."""
    if (folder / "sweep.json").exists():
        return bool(_json(folder / "sweep.json", "format", "version", "axes", "points"))
    return all((folder / "points" / name).is_file() for name in ("lock", "done.records"))


def is_scenario(path: Path) -> bool:
    """Whether `init` wrote a file, or it is at least what `init` is asked to replace."""
    written = _begins(path, rb"(?s)#.*docs(/scenario\.md| scenario`) lists every key")
    return written or (path.is_file() and path.suffix == ".toml")


def list_in_page(page: Path, files: Iterable[Path]) -> None:
    """End a page with the names of the files that are written beside it."""
    with page.open("a", encoding="utf-8") as file:
        file.write(_LISTED.format("/".join(path.name for path in files)))


def of_page(page: Path) -> list[Path]:
    """The files beside an earlier study's page that were written with it, and then the page."""
    if not _begins(page, _PAGE):
        return []
    text = page.read_text(encoding="utf-8", errors="replace")
    if listed := re.search(_LISTED.format("(.*)"), text):
        names = listed[1].split("/")
    else:
        # Version 1.0 wrote a picture for each section of the page, and a table for each link.
        names = [f"{name}.png" for name in re.findall(r'<h2 id="([\w-]+)"', text)]
        names += [*re.findall(r'<a download="([\w-]+\.csv)"', text), "verdicts.csv"]
    files = [page.parent / name for name in names if name != page.name]
    return [path for path in files if path.is_file()] + [page]


def _live_ids(description: dict[str, Any]) -> set[str]:
    try:
        manifest = description["manifest"]
        return {trace["output_id"] for trace in manifest["traces"] if manifest.get("latency")}
    except (KeyError, TypeError, AttributeError):
        return set()


def _begins(path: Path, pattern: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return re.match(pattern, file.read(_HEAD_BYTES)) is not None


def _json(path: Path, *keys: str) -> dict[str, Any] | None:
    """The object in a file, if it has all these keys."""
    if not path.is_file() or path.stat().st_size > _MAX_BYTES:
        return None
    try:
        data = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        return None
    return data if isinstance(data, dict) and data.keys() >= set(keys) else None
