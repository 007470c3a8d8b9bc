import re
from urllib.parse import unquote

from hypothesis import example, given, settings
from hypothesis import strategies as st

from broker.topics import VIEWER, Topics, user_name


def test_the_published_names():
    topics = Topics("r")
    assert [kind("BW.A_1") for kind in (topics.data, topics.presence)] == [
        "gfmesh/r/data/BW.A_1",
        "gfmesh/r/presence/BW.A_1",
    ]
    assert (topics.manifest("n"), topics.decoded("n")) == (
        "gfmesh/r/manifest/n",
        "gfmesh/r/decoded/n",
    )
    assert topics.all_presence == "gfmesh/r/presence/+"
    assert topics.all_manifests == "gfmesh/r/manifest/+"


@settings(derandomize=True, deadline=None, database=None)
@given(st.text(min_size=1))
@example(VIEWER)
@example("%2F/+#: \n\0\udc80")
def test_any_name_stays_text_and_can_be_read_back(name):
    _, run, _, node = Topics(name).data(name).split("/")
    assert run == node == user_name(name) not in (VIEWER, user_name(""))
    assert re.fullmatch(r"[A-Za-z0-9%._~-]+", node)
    assert unquote(node, errors="surrogatepass") == name
