"""The pages, as headless Chromium shows them."""

import os
import shutil

import pytest
from made_up_runs import MARKUP, METRICS, make_run, with_diagnostics
from playwright.sync_api import sync_playwright

from jaxmmi.recipe.reports.ranking import point_name
from jaxmmi.recipe.reports.report import write_run_report, write_sweep_report

VALUES = ["$x^$", MARKUP, 'a"b\x01語', "../x", "=1+1", "w" * 200]


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if not program:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs Chromium on PATH")
    with sync_playwright() as driver:
        yield driver.chromium.launch(
            executable_path=program, args=["--disable-gpu", "--disable-quic"]
        )


def run_page(folder):
    run = make_run(folder)._replace(metrics=with_diagnostics(METRICS))
    run.results["drift_warning"] = MARKUP
    run.hypotheses["final", "test"][f"0{MARKUP}"] = ["LONG"] * 80
    write_run_report(folder / "report.html", run)
    return [MARKUP]


def sweep_page(folder):
    points = [{"data.lm": value, "seed": seed} for value in VALUES for seed in (0, 1)]
    named = {point_name(point): point for point in points}
    *good, bad, _ = named
    runs = {name: make_run(folder / str(n), dev=(20, n)) for n, name in enumerate(good)}
    write_sweep_report(folder, named, runs, {bad: MARKUP})
    return [f"data.lm={value}" for value in VALUES]


@pytest.mark.parametrize("write", [run_page, sweep_page])
def test_page_needs_no_network_and_fits_a_narrow_window(browser, tmp_path, write):
    texts, address = write(tmp_path), (tmp_path / "report.html").as_uri()
    tab, requests, faults = browser.new_page(offline=True), [], []
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("console", lambda message: faults.append(message.text))
    tab.on("pageerror", lambda error: faults.append(error))
    tab.goto(address)
    tab.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    for width in (1280, 600, 320):
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert tab.locator("svg").first.bounding_box()["width"] >= 260
    assert requests == [address] and not faults
    assert tab.locator("script, b").count() == 0 and MARKUP in tab.title()
    shown = tab.text_content("main")
    assert all(text in shown for text in texts)
    if write is sweep_page:
        assert "$x^$" in tab.locator("svg text").all_text_contents()
