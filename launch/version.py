"""The version, which the wheel takes from here."""

__version__ = "1.2.0"
