"""What can go wrong, by whose fault it is."""


class BrokerError(Exception):
    """The broker cannot be reached, did not start, or failed TLS verification."""


class AccessError(BrokerError):
    """The broker refused a password or a topic."""


class SettingsError(ValueError):
    """A URL or file that the user gave is unusable, or Mosquitto is not installed."""
