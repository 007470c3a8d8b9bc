"""The report in a real browser: Debian's chromium, through selenium."""

import io
import os
import shutil

import numpy as np
import pytest
from PIL import Image

NAMES = [
    "観測点東京第一",
    "Обсерватория-северная",
    "a-station-whose-name-goes-on-and-on-01",
    "محطة",
]
RECEIVER = "the_receiver_at_the_far_end_of_the_valley"
#: Every piece of text that is shown: its size, and whether it is cut off or off the page.
TEXTS = """
const found = [], walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
while (walker.nextNode()) {
  const node = walker.currentNode, range = document.createRange();
  range.selectNodeContents(node);
  const box = range.getBoundingClientRect(), page = document.documentElement.clientWidth;
  if (node.data.trim() && box.width)
    found.push({text: node.data.trim(), inside: box.left >= 0 && box.right <= page,
                size: parseFloat(getComputedStyle(node.parentElement).fontSize),
                part: node.parentElement.closest("[role=img]")?.ariaLabel ?? "",
                box: [box.left, box.right, box.top, box.bottom]});
}
return found;
"""
#: What each link's line ends in, as the browser resolves it.
ARROWS = """
return [...document.querySelectorAll(".link line:first-of-type")].map(
  line => document.querySelector(getComputedStyle(line).markerEnd.slice(5, -2)).tagName);
"""


@pytest.fixture(scope="module")
def browser():
    programs = [shutil.which(name) for name in ("chromium", "chromedriver")]
    if not os.environ.get("CI"):
        pytest.importorskip("selenium")
        if None in programs:
            pytest.skip("chromium and chromedriver are not installed")
    assert None not in programs, "install the packages chromium and chromium-driver"
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    for flag in (
        "headless=new",
        "no-sandbox",
        "disable-gpu",
        "disable-dev-shm-usage",
        "no-proxy-server",
        "disable-background-networking",
        "host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE localhost , EXCLUDE 127.0.0.1",
    ):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


def show(browser, page, width):
    browser.get(page.as_uri())
    browser.execute_script("document.querySelectorAll('details').forEach(d => d.open = true)")
    metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    return browser.execute_script(TEXTS)


@pytest.mark.parametrize(
    ("settings", "heading"),
    [
        ([], "dense scheme, no packet loss, no feedback"),
        (["relay.scheme=uncoded"], "dense scheme with uncoded relays, no packet loss, no feedback"),
        (
            ["coding.scheme=systematic", "network.feedback=true"],
            "systematic scheme, no packet loss, with feedback",
        ),
        (
            ["network.links=[{to='receiver', loss=1}]"],
            "dense scheme, 100% packet loss on 1 of 7 links, no feedback",
        ),
    ],
)
def test_the_heading_names_the_scheme_the_loss_and_feedback(project, settings, heading):
    results = project.simulate("source.end=2", "receiver.decoder=exact", *settings)
    assert f"<h1>gfmesh simulate: {heading}</h1>" in (results.folder / "report.html").read_text()


def test_the_comparison_reads_on_a_desk_and_on_a_phone(project, browser):
    options = ["--quick", "--seeds", 1, "--jobs", 1, "--set", "source.end=0.2"]
    status, said = project.call("compare", project.scenario, "--out", "out", *options)
    assert status == 0, said
    for width in (1100, 360):
        texts = show(browser, project.folder / "out" / "compare.html", width)
        assert texts and [text for text in texts if not text["inside"] or text["size"] < 12] == []


def test_the_report_reads_on_a_desk_and_on_a_phone(project, browser):
    samples = np.random.default_rng(0).integers(-99, 99, (4000, len(NAMES)))
    header = ",".join(NAMES)
    np.savetxt("array.csv", samples, "%d", ",", header=header, comments="", encoding="utf-8")
    project.extend(f"""
        [[network.nodes]]
        name = "{RECEIVER}"
        role = "receiver"
        [[timeline]]
        at = 19.95
        from = "{NAMES[1]}"
        loss = 1
        [[timeline]]
        at = 20.05
        from = "{NAMES[1]}"
        loss = 0
        """)
    results = project.simulate(
        *("source.waveforms=array.csv", "source.stations=none", "source.rate=100"),
        *("coding.window=10", "receiver.decoder=exact"),
    )
    assert results.summary["status"] == {"exact": 1599, "verified": 0, "estimated": 0, "lost": 1}
    for width in (1100, 360):
        texts = show(browser, results.folder / "report.html", width)
        assert [text for text in texts if not text["inside"] or text["size"] < 12] == []
        for part in ("decoded traces", "Status by source and time"):
            assert set(NAMES) <= {text["text"] for text in texts if text["part"] == part}
        labels = [text for text in texts if text["part"] == "Map of the network"]
        assert {RECEIVER, "relay"} <= {label["text"] for label in labels}
        left, right, top, bottom = np.array([label["box"] for label in labels]).T
        overlaps = (left[:, None] < right) & (top[:, None] < bottom - 3)
        assert (overlaps & overlaps.T).sum() == len(labels)

        bands = browser.find_elements("css selector", ".bands > div:not(.x)")
        pictures = [
            Image.open(io.BytesIO(band.screenshot_as_png)).convert("L") for band in bands[:2]
        ]
        dark = [int((np.array(picture)[picture.height // 2] < 100).sum()) for picture in pictures]
        assert dark[0] == 0 and dark[1] >= 2

    assert browser.execute_script(ARROWS) == ["marker"] * len(results.links)
    assert browser.get_log("browser") == []
