"""The adaptive range: each sensor picks its own resolution as it goes. See docs/adaptive.md."""

from gfcore.sources.adaptive.coder import AdaptiveRange, warm_up
from gfcore.sources.adaptive.receiver import AdaptiveDecoder, Restored

__all__ = ["AdaptiveDecoder", "AdaptiveRange", "Restored", "warm_up"]
