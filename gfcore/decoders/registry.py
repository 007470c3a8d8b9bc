"""The one table of decoders: how each is built, the media that it serves, and its options."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gfcore.decoders.base import Decoder, Sources
from gfcore.fields import Field

MEDIA = ("waveforms", "video")


@dataclass(frozen=True)
class DecoderKind:
    """What is known of a decoder before one is built.

    Its options are the keyword parameters of `build`, `video` and `refuses`. Each is given those
    that it names, and no others.
    """

    #: `build(sources)` makes the `Decoder` of one cluster.
    build: Callable[..., Decoder]
    media: tuple[str, ...] = MEDIA
    #: `video(grid)` makes a `VideoDecoder`. Without it, `build` serves video patch by patch.
    video: Callable[..., Any] | None = None
    #: `refuses(field, sources, rank)` says why it would not take on that size, or returns None.
    refuses: Callable[..., str | None] | None = None
    #: `warm_up(field)` compiles or loads its kernels, before a run's clock starts.
    warm_up: Callable[[Field], None] | None = None
    #: Whether, under feedback, a receiver tries it as the rank grows, to stop the sender early.
    rateless: bool = False
    #: Whether its statuses come from the digest alone, so that a receiver need not check again.
    #: It is no keyword of `gfmesh.register`.
    trusted: bool = False

    def __post_init__(self) -> None:
        if not self.media or not set(self.media) <= set(MEDIA):
            raise ValueError(f"a decoder's media are some of {MEDIA}, not {self.media!r}")

    def __call__(self, sources: Sources, **options: Any) -> Decoder:
        return self.build(sources, **options_for(self.build, 1, options))

    @property
    def options(self) -> frozenset[str]:
        makers = (maker for maker in (self.build, self.video) if maker)
        return frozenset(name for maker in makers for name in _keywords(maker, 1))

    def refusal(self, field: Field, sources: int, rank: int, **options: Any) -> str | None:
        """Why it would refuse every generation of `rank` equations on so many sources, or None."""
        if self.refuses is None:
            return None
        return self.refuses(field, sources, rank, **options_for(self.refuses, 3, options))


#: Each decoder by its name in scenarios. A bare class stands for a `DecoderKind` with defaults.
DECODERS: dict[str, Callable[[Sources], Decoder]] = {}


def decoder_kind(name: str, medium: str | None = None) -> DecoderKind:
    """Look a decoder up. Raises ValueError if there is none, or it does not serve `medium`."""
    if name not in (known := decoder_names(medium)):
        choices = f"choose from {', '.join(known)}"
        if name in DECODERS:
            raise ValueError(f'no decoder for {medium} "{name}": {choices}')
        raise ValueError(f'no decoder "{name}": {choices}, or load your own with --plugin')
    return _as_kind(DECODERS[name])


def decoder_names(medium: str | None = None) -> list[str]:
    """The decoders that serve "waveforms" or "video"; by default all."""
    return [name for name, it in DECODERS.items() if medium in (None, *_as_kind(it).media)]


def make_decoder(name: str, sources: Sources, **options: Any) -> Decoder:
    """Build a decoder for one cluster. It takes the options that it has, as `max_candidates`."""
    return decoder_kind(name, "waveforms")(sources, **known_options(options))


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options, unless one belongs to no decoder at all and so is misspelt."""
    for option in options:
        if not any(option in _as_kind(entry).options for entry in DECODERS.values()):
            raise TypeError(f'no decoder has an option "{option}"')
    return options


def options_for(function: Callable[..., Any], given: int, options: dict[str, Any]) -> Any:
    """The options that a function names after its first `given` parameters. None means unset."""
    if not options:
        return options
    return {n: options[n] for n in _keywords(function, given) if options.get(n) is not None}


def _keywords(function: Callable[..., Any], given: int) -> list[str]:
    parameters = list(inspect.signature(function).parameters.values())[given:]
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]


def _as_kind(entry: Callable[[Sources], Decoder]) -> DecoderKind:
    return entry if isinstance(entry, DecoderKind) else DecoderKind(entry)
