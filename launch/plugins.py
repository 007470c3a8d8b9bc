"""Users' own decoders, schemes, loss models, MACs and topologies, in the same tables as ours.

Code is loaded only by `--plugin`, by an entry point, or by the user's own import. A scenario, a
capture or a packet holds names alone, and a name that is in no table is an error.
"""

import hashlib
import importlib.util
import inspect
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any, Literal, TypeVar, get_args

from launch.errors import LoadError, ScenarioError, suggestion

Kind = Literal["decoder", "scheme", "loss", "mac", "topology"]
Thing = TypeVar("Thing", bound=Callable[..., Any])

ENTRY_POINTS = "gfmesh.plugins"
_DECODER_TRAITS = ("media", "video", "refuses", "warm_up", "rateless")


@dataclass(frozen=True)
class Plugin:
    kind: Kind
    name: str
    #: The class or function that was registered, and the keywords that came with it.
    thing: Callable[..., Any]
    traits: dict[str, Any]
    #: The file or the entry point that registered it, unless the user's own code did.
    origin: str | None

    def __str__(self) -> str:
        return f'the {self.kind} plug-in "{self.name}"'

    def codes(self) -> Iterator[CodeType]:
        """The function's code, or that of each method of the class."""
        members = vars(self.thing).values() if inspect.isclass(self.thing) else [self.thing]
        functions = (getattr(member, "__func__", member) for member in members)
        return (function.__code__ for function in functions if inspect.isfunction(function))

    def fingerprint(self) -> str:
        """A hash that changes when it is edited: of its module if loaded here, else of its code."""
        files = sorted({Path(code.co_filename) for code in self.codes()})
        if self.origin and all(file.is_file() for file in files):
            parts = [file.read_bytes() for file in files]
        else:
            parts = [part for code in self.codes() for part in _meaning(code)]
        return hashlib.sha256(b"".join(parts)).hexdigest()


_plugins: dict[tuple[str, str], Plugin] = {}
_loading: list[str] = []


def register(kind: Kind, name: str, **traits: Any) -> Callable[[Thing], Thing]:
    """A decorator that makes a "decoder", "scheme", "loss", "mac" or "topology" known as `name`.

    Registering a name again replaces the plug-in, as when a notebook's cell is run again. A decoder
    may state `media`, `video`, `refuses`, `warm_up` and `rateless`. See `gfmesh docs plugins`.
    """
    if kind not in (kinds := get_args(Kind)):
        hint = suggestion(str(kind), kinds)
        raise ScenarioError(f'a plug-in is a {", ".join(kinds)}, not "{kind}"{hint}')
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]{0,49}", name) or name == "none":
        raise ScenarioError(
            f'{name!r} cannot name a {kind}: use up to 50 letters, digits, "_", "-" and ".", '
            'and not "none"'
        )

    def decorate(thing: Thing) -> Thing:
        origin, earlier = _loading[-1] if _loading else None, _plugins.get((kind, name))
        if earlier and earlier.origin and origin not in (None, earlier.origin):
            raise ScenarioError(f"{earlier} is registered by {earlier.origin} too; rename one")
        install(Plugin(kind, name, thing, traits, origin))
        return thing

    return decorate


def unregister(kind: Kind, name: str) -> None:
    """Forget a plug-in."""
    if _plugins.pop((kind, name), None) is None:
        raise ScenarioError(f'there is no {kind} plug-in "{name}"')
    del _table(kind)[name]


def install(plugin: Plugin) -> None:
    table = _table(plugin.kind)
    if (plugin.kind, plugin.name) not in _plugins and plugin.name in table:
        raise ScenarioError(f'gfmesh has a {plugin.kind} "{plugin.name}"; choose another name')
    if not callable(plugin.thing):
        raise ScenarioError(f"{plugin} must be a class or a function, not {plugin.thing!r}")
    try:
        table[plugin.name] = _entry(plugin)
    except (TypeError, ValueError) as error:
        raise ScenarioError(f"{plugin}: {error}") from None
    _plugins[plugin.kind, plugin.name] = plugin


def registered() -> list[Plugin]:
    return list(_plugins.values())


def named_in(data: object) -> list[Plugin]:
    """The plug-ins whose names are among the values of a scenario's data."""
    words = set(_words(data))
    return [plugin for plugin in registered() if plugin.name in words]


def load_plugin(path: str | os.PathLike[str]) -> None:
    """Run a Python file that registers plug-ins, as `--plugin` does.

    It may import modules that lie beside it, though they hide no installed ones.
    """
    file = Path(path).expanduser().absolute()
    if not file.is_file():
        raise ScenarioError(f"{path}: no such plug-in file")
    name = f"gfmesh_plugin_{hashlib.sha256(bytes(file.resolve())).hexdigest()[:8]}"
    loader = SourceFileLoader(name, str(file))
    spec = importlib.util.spec_from_file_location(name, file, loader=loader)
    assert spec is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    with _loaded_from(str(file.resolve())):
        # From the source: cached bytecode would miss an edit made within the same second.
        exec(loader.source_to_code(file.read_bytes(), str(file)), vars(module))


@cache
def load_installed() -> list[str]:
    """Import every installed package's plug-ins, once. Returns why any could not be."""
    from importlib.metadata import entry_points

    failures = []
    for entry in entry_points(group=ENTRY_POINTS):
        try:
            with _loaded_from(f'"{entry.name}" ({entry.value})'):
                entry.load()
        except LoadError as error:
            failures.append(str(error))
    return failures


def blame(error: BaseException) -> str | None:
    """If a plug-in's code was running when `error` was raised: which, where, and what it raised."""
    cause: BaseException | None = error
    while cause is not None and _plugins:
        for frame, line in reversed(list(traceback.walk_tb(cause.__traceback__))):
            if culprits := _owners(frame.f_code, cause):
                place = f"{frame.f_code.co_filename} line {line}"
                return f"{' or '.join(map(str, culprits))} raised {_told(cause)} ({place})"
        cause = cause.__cause__ or cause.__context__
    return None


def _owners(code: CodeType, error: BaseException) -> list[Plugin]:
    """The plug-ins in the code's file; of several, those whose own code is in the traceback."""
    neighbours = [
        plugin
        for plugin in registered()
        if any(own.co_filename == code.co_filename for own in plugin.codes())
    ]
    running = [frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)]
    active = [plugin for plugin in neighbours if any(own in running for own in plugin.codes())]
    # An error that the user's own script caught is none of a plug-in that stands in that script.
    return active or ([] if running[0].co_filename == code.co_filename else neighbours)


@contextmanager
def _loaded_from(origin: str) -> Iterator[None]:
    _loading.append(origin)
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if _is(f, origin)]
        place = f"{origin} line {lines[-1]}" if lines else origin
        raise LoadError(f"cannot load the plug-in {place}: {_told(error)}") from error
    finally:
        _loading.pop()


def _is(frame: traceback.FrameSummary, file: str) -> bool:
    return str(Path(frame.filename).resolve()) == file


def _told(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def _table(kind: Kind) -> MutableMapping[str, Any]:
    if kind == "decoder":
        from gfcore.decoders import DECODERS

        return DECODERS
    if kind == "scheme":
        from nodes.schemes import SCHEMES

        return SCHEMES
    if kind == "loss":
        from broker.links.loss import LOSS_MODELS

        return LOSS_MODELS
    if kind == "mac":
        from broker.links.macs import MACS

        return MACS
    from launch.network.topologies import TOPOLOGIES

    return TOPOLOGIES


def _entry(plugin: Plugin) -> object:
    if unknown := set(plugin.traits) - set(_DECODER_TRAITS if plugin.kind == "decoder" else ()):
        raise TypeError(f"register takes no keyword {min(unknown)} for a {plugin.kind}")
    if plugin.kind == "decoder":
        from gfcore.decoders import DecoderKind

        return DecoderKind(plugin.thing, **plugin.traits)
    if plugin.kind == "scheme":
        from nodes.schemes import Scheme

        if not (inspect.isclass(plugin.thing) and issubclass(plugin.thing, Scheme)):
            raise TypeError("a scheme is a subclass of gfmesh.Scheme")
    if plugin.kind == "mac":
        from broker.links.macs import Mac

        if not (inspect.isclass(plugin.thing) and issubclass(plugin.thing, Mac)):
            raise TypeError("a MAC is a subclass of gfmesh.Mac")
    return plugin.thing


def _meaning(code: CodeType) -> Iterator[bytes]:
    yield code.co_code + repr(code.co_names).encode()
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _meaning(constant)
        else:
            ordered = sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
            yield repr(ordered).encode()


def _words(data: object) -> Iterable[str]:
    if isinstance(data, dict | list | tuple):
        items = data.values() if isinstance(data, dict) else data
        return [word for item in items for word in _words(item)]
    return [data] if isinstance(data, str) else []
