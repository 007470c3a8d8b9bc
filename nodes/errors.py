"""The error for input that the nodes or the readers of users' files cannot use."""


class SignalError(ValueError):
    """A user's file cannot be used. The message names the place, the cause and the way out."""
