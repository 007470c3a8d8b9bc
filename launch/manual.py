"""The pages of docs/, which a wheel carries as launch/manual_pages."""

from pathlib import Path

from launch.errors import ScenarioError, suggestion


def pages() -> dict[str, Path]:
    folder = Path(__file__).with_name("manual_pages")
    if not folder.is_dir():
        # An editable install reads them in its clone.
        folder = Path(__file__).parents[1] / "docs"
    return {path.stem: path for path in sorted(folder.glob("*.md"))}


def contents() -> str:
    """Each page's name and title."""
    titles = {name: page(name).partition("\n")[0].lstrip("# ") for name in pages()}
    return "".join(f"{name:<15} {title}\n" for name, title in titles.items())


def page(name: str) -> str:
    """`name` may be written as in the pages' links to each other, such as "live.md#gaps"."""
    known, name = pages(), name.partition("#")[0].removeprefix("docs/").removesuffix(".md")
    if name not in known:
        raise ScenarioError(f'no page "{name}"{suggestion(name, known)}; gfmesh docs lists them')
    return known[name].read_text(encoding="utf-8")
