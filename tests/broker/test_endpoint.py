import pickle

import pytest

from broker.endpoint import Credentials, Endpoint, find_credentials
from broker.errors import SettingsError


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch):
    for name in ("CREDENTIALS", "USERNAME", "PASSWORD"):
        monkeypatch.delenv(f"GFMESH_{name}", raising=False)


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("mqtt://localhost", Endpoint("localhost", 1883)),
        ("MQTTS://localhost/", Endpoint("localhost", 8883, tls=True)),
        ("mqtt://[::1]:5", Endpoint("::1", 5)),
    ],
)
def test_urls(url, expected):
    assert Endpoint.parse(url) == expected == pickle.loads(pickle.dumps(expected))
    assert Endpoint.parse(str(expected)) == expected


@pytest.mark.parametrize(
    "url",
    [
        *("", "localhost:1883", "http://h", "mqtt://", "mqtt://h:0", "mqtt://h:70000"),
        *("mqtt://::1", "mqtt://[::1", "mqtt://a b", "mqtt://a..b", "mqtt://h/topic"),
        *("mqtt://me:hunter2@h", "mqtt://me:hunter2", "mqtt://h?password=hunter2"),
    ],
)
def test_bad_urls_are_refused_and_not_repeated(url):
    with pytest.raises(SettingsError, match="broker URL") as caught:
        Endpoint.parse(url)
    assert "hunter2" not in str(caught.value)


def test_a_bad_ca_file_is_named(tmp_path):
    file = tmp_path / "ca.pem"
    with pytest.raises(SettingsError, match=r"ca\.pem.*No such file"):
        Endpoint.parse("mqtts://localhost", ca_file=file)
    file.write_text("hello")
    with pytest.raises(SettingsError, match="no PEM"):
        Endpoint.parse("mqtts://localhost", ca_file=file)
    with pytest.raises(SettingsError, match="mqtts://"):
        Endpoint.parse("mqtt://localhost", ca_file=file)


def test_credentials_from_the_environment(monkeypatch):
    assert find_credentials("a b", None) is None
    monkeypatch.setenv("GFMESH_PASSWORD", "hunter2")
    assert find_credentials("a b", None) == Credentials("a%20b", "hunter2")
    monkeypatch.setenv("GFMESH_USERNAME", "lab")
    assert find_credentials("a b", None) == Credentials("lab", "hunter2")
    assert "hunter2" not in repr(find_credentials("a b", None))
    monkeypatch.delenv("GFMESH_PASSWORD")
    with pytest.raises(SettingsError, match="GFMESH_PASSWORD"):
        find_credentials("a b", None)


def test_credentials_from_a_file(monkeypatch, tmp_path):
    file = tmp_path / "credentials"
    file.write_text("# ours\r\n\r\na%20b:x:#y\r\nlab:z\r\n", encoding="utf-8-sig")
    monkeypatch.setenv("GFMESH_PASSWORD", "unused")
    assert find_credentials("a b", file) == Credentials("a%20b", "x:#y")
    monkeypatch.setenv("GFMESH_CREDENTIALS", str(file))
    with pytest.raises(SettingsError, match='no password for user "c"'):
        find_credentials("c", None)
    monkeypatch.setenv("GFMESH_USERNAME", "lab")
    assert find_credentials("c", None) == Credentials("lab", "z")
    file.write_text("a:b\nhunter2\n")
    with pytest.raises(SettingsError, match="line 2") as caught:
        find_credentials("a", file)
    assert "hunter2" not in str(caught.value)
