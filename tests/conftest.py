import os

import pytest

from broker.errors import SettingsError
from broker.mosquitto import find_mosquitto


@pytest.fixture(scope="session")
def mosquitto():
    """The path of the Mosquitto program. Without it a test is skipped, except in CI."""
    try:
        return find_mosquitto()
    except SettingsError as error:
        if os.environ.get("CI"):
            pytest.fail(f"CI must run the Mosquitto tests: {error}")
        pytest.skip(str(error))
