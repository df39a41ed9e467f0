"""The reports on a phone and on A4 paper."""

import base64
import re
import shutil
import subprocess

import pytest

from tests.support.browser import chromium, resize
from tests.support.offline import APRIL_WEEK, HOURLY_TOML, Report, gridkeel_sim, train_policy, write_site

OUT_OF_SIGHT = """
const shown = [...document.querySelectorAll("img, tbody th, td, dd, li")].filter(each => each.offsetWidth);
const beyond = each => each.getBoundingClientRect().right > innerWidth || each.scrollWidth > each.clientWidth + 1;
return shown.filter(beyond).map(each => each.outerHTML.slice(0, 80));
"""
CHART_SCALES = """
return [...document.images].filter(image => image.offsetWidth).map(image => image.width / image.naturalWidth);
"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as opened:
        yield opened


@pytest.fixture(scope="module", params=["backtest", "size", "training"])
def report(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    dear = HOURLY_TOML.replace("18.0", "18000.0").replace("0.22", "220.0")  # a currency with long amounts
    site, history = write_site(folder, toml=dear)
    arguments = site, "--history", history, "--policy", "self-consumption", "--report", folder / "report.html"
    if request.param == "training":
        train_policy(*arguments)
    else:
        sizes = "--kwh", "40,80,120", "--kw", "20,40,60", "--upkeep", "1%", "--jobs", "1"
        gridkeel_sim(request.param, *arguments, *APRIL_WEEK, *(sizes if request.param == "size" else ()))
    return folder / "report.html"


@pytest.mark.parametrize("width", [390, 700, 1200])
def test_nothing_is_out_of_sight_or_too_small_to_read(browser, report, width):
    resize(browser, width, 800)
    browser.get(report.as_uri())
    browser.execute_script("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    assert browser.execute_script(OUT_OF_SIGHT) == []
    assert min(browser.execute_script(CHART_SCALES)) > 0.75


def printed_text(browser, report, screen_width):
    if not shutil.which("pdftotext"):
        pytest.skip("no pdftotext on the PATH: apt-get install poppler-utils")
    resize(browser, screen_width, 800)
    browser.get(report.as_uri())
    pdf = browser.execute_cdp_cmd("Page.printToPDF", {"paperWidth": 8.27, "paperHeight": 11.69})["data"]
    done = subprocess.run(
        ["pdftotext", "-layout", "-", "-"], input=base64.b64decode(pdf), capture_output=True, check=True
    )
    return done.stdout.decode()


def test_every_figure_of_every_table_is_printed_and_a_phone_prints_the_same_pages(browser, report):
    printed = printed_text(browser, report, 1200)
    assert printed_text(browser, report, 390) == printed
    figures = {cell for row in Report(report).rows for cell in row if re.fullmatch(r"-?[\d,.]+%?", cell)}
    assert figures <= set(printed.split())
    assert "18,000 EUR a kW" in printed
