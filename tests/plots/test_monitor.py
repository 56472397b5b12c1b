"""The live monitor: its server, and its page in headless Chromium."""

import http.client
import json
import os
import shutil
import socket
from dataclasses import replace

import numpy as np
import pytest
from selenium import webdriver

from qotac_phy import Channel, Profile, Receiver, Stream, simulate
from qotac_phy.dsp import Block
from qotac_phy.flags import CLIPPED
from qotac_phy.plots.monitor.server import serving
from qotac_phy.plots.monitor.view import LinkView
from tests.support import over_air, profile, readings, wait_until, waveforms

LINK = profile(values_per_burst=200)
F, G = readings(LINK, 600)
MARKUP = "<img src=x onerror=alert(1)><b>mine</b>"


def feed(view):
    """Pass three bursts to the view, with the truth of f, and return them."""
    receiver, samples, bursts = Receiver(LINK), over_air(waveforms(LINK, F, G)), []
    samples = np.pad(samples, ((0, 0), (0, 4000)))
    for first in range(0, samples.shape[1], 1000):
        block = Block(samples[:, first : first + 1000], first)
        found = receiver.feed(block.samples)
        view.add_block(block, found)
        bursts += found
    for burst in bursts:
        truth = F.mean(axis=0)[burst.results.index]
        view.add_burst(replace(burst, results=replace(burst.results, true_f=truth)))
    return bursts


def ask(port, path="/state", method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read()
    finally:
        connection.close()


@pytest.fixture
def served():
    view = LinkView(LINK, MARKUP)
    with serving(view, 0) as port:
        yield view, port


def test_the_state_holds_the_newest_rows_and_measurements(served):
    view, port = served
    rows = feed(view)[-1].results
    state = json.loads(ask(port)[1])
    f, g = state["outputs"]
    assert f["x"][-1] == 599 and "truth" not in g
    assert f["value"][-1] == pytest.approx(rows.f[-1])
    assert np.all(np.less(f["low"], f["truth"]) & np.less(f["truth"], f["high"]))
    assert [device["snr_db"] for device in state["devices"]] == pytest.approx([27.6, 26.7], abs=1.5)
    np.testing.assert_allclose(state["checks"]["output"], state["checks"]["known"], atol=0.25)


def test_the_spectrum_shows_a_tone_at_its_frequency_and_level():
    view = LinkView(LINK, "")
    view.add_block(Block(0.1 * np.exp(2j * np.pi * np.arange(9000) / 8)[None], 0), [])
    spectrum = view.describe()["spectrum"]
    assert spectrum["khz"][spectrum["dbfs"].argmax()] == LINK.sample_rate / 8e3
    assert spectrum["dbfs"].max() == pytest.approx(-20, abs=0.1)


def test_the_server_is_read_only_and_refuses_foreign_hosts(served):
    _, port = served
    for host in "localhost:9000", "127.0.0.1", f"[::1]:{port}":
        assert ask(port, "/", Host=host)[0] == 200
    for host in "example.org", f"localhost.example.org:{port}", "127.0.0.1.example.org", "":
        assert ask(port, Host=host)[0] == 403
    assert ask(port, method="POST")[0] == 501
    assert ask(port, "/../view.py")[0] == ask(port, "/view.py")[0] == 404


def test_stalled_browsers_hold_up_neither_the_bursts_nor_other_browsers(served):
    view, port = served
    with (
        socket.create_connection(("127.0.0.1", port)) as not_reading,
        socket.create_connection(("127.0.0.1", port)) as not_asking,
    ):
        not_reading.sendall(b"GET /plotly.js HTTP/1.1\r\nHost: localhost\r\n\r\n")
        not_asking.sendall(b"GET /sta")
        feed(view)
        assert json.loads(ask(port)[1])["received"] == 3


def test_a_port_in_use_is_refused_before_the_radio_opens(served, qotac):
    _, port = served
    line = f"receive link.toml --from zmq:tcp://127.0.0.1:{port} --monitor {port}"
    assert qotac(line).refuses("choose another port")


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        missing = pytest.fail if os.environ.get("QOTAC_REQUIRE_DRIVERS") else pytest.skip
        missing("chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for name in "gpu", "quic", "background-networking", "component-update", "sync":
        options.add_argument(f"--disable-{name}")
    options.add_argument("--headless")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def text(browser, selector):
    return browser.execute_script("return document.querySelector(arguments[0]).innerText", selector)


def count(browser, selector):
    return len(browser.find_elements("css selector", selector))


@pytest.mark.slow
@pytest.mark.parametrize("width", [1440, 390])
def test_the_page(browser, width):
    screen = {"width": width, "height": 860, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    view = LinkView(LINK, MARKUP)
    with serving(view, 0) as port:
        browser.get_log("browser")
        browser.get(f"http://127.0.0.1:{port}/")
        wait_until(lambda: text(browser, "#status") == "Waiting for bursts")
        last = feed(view)[-1]
        view.add_burst(replace(last, results=type(last.results)(), flags=(CLIPPED(MARKUP),)))
        wait_until(lambda: CLIPPED.advice in text(browser, "#flags"))

        shown = float(text(browser, "#output0 b").replace("−", "-"))
        assert shown == pytest.approx(last.results.f[-1], abs=0.06)
        assert "interval" in text(browser, "#output0 span")
        assert "true" in text(browser, "#output0 span")
        assert count(browser, "#output0 .scatterlayer .point") == 80
        assert count(browser, "#checks .scatterlayer .point") > 10
        assert count(browser, "#nmse .scatterlayer .point") >= 1
        assert count(browser, "#spectrum .scatterlayer .js-line") == 1
        assert text(browser, "#devices").count("heard") == 2
        assert text(browser, "#title") == MARKUP and MARKUP in text(browser, "#flags")
        assert count(browser, "img") == 0
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        loaded = browser.execute_script("return performance.getEntriesByType('resource')")
        assert all(x["name"].startswith(f"http://127.0.0.1:{port}/") for x in loaded)
        assert browser.get_log("browser") == []
    wait_until(lambda: "The run has ended" in text(browser, "#status"))
    browser.get("about:blank")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"f": Stream("histogram", (0, 4), bins=4)}, "f: histogram"),
        ({"f": Stream("majority", (-1, 1)), "scheme": "vote"}, "f: majority"),
    ],
)
def test_the_page_shows_other_functions_and_schemes(browser, settings, name):
    link = Profile(devices=3, values_per_burst=100, **settings)
    view = LinkView(link, "")
    view.add_burst(simulate(link, Channel(), bursts=1).bursts[0])
    with serving(view, 0) as port:
        browser.get_log("browser")
        browser.get(f"http://127.0.0.1:{port}/")
        wait_until(lambda: text(browser, "#output0 h2") == name)
        assert count(browser, "#output0 .scatterlayer .point") >= 4
        assert browser.get_log("browser") == []
        browser.get("about:blank")
