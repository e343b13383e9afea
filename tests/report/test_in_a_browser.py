"""The report in chromium, away from its store and with no network."""

import re
import shutil
import subprocess
from base64 import b64decode

import pytest

from dcee_pipeline.store.store import Store
from tests.pipeline.staggered_trial import staggered_trial
from tests.support import dcee, unavailable

pytestmark = pytest.mark.system


PHONE = {"width": 390, "height": 720}
LAPTOP = {"width": 1280, "height": 650}
SMALLEST_LABEL = 8.5  # px. A plot that is merely shrunk to a phone's width has labels of 5 to 6.5 px.
# The words in tables and headings that are drawn on two lines. A hyphen, or a word too long for a phone, may break.
BROKEN_WORDS = """() => {
  const broken = [], walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  for (let node; (node = walker.nextNode()); ) {
    if (!node.parentElement.closest("table, h1, h3")) continue;
    for (const word of node.data.matchAll(/[\\w.,]+/g)) {
      const range = document.createRange();
      range.setStart(node, word.index);
      range.setEnd(node, word.index + word[0].length);
      if (word[0].length <= 32 && range.getClientRects().length > 1) broken.push(word[0]);
    }
  }
  return broken;
}"""
HIDDEN_COLUMNS = "all => all.filter(one => one.scrollWidth > one.clientWidth + 1).map(one => one.innerText)"
# The text of an SVG that is not wholly inside it.
CUT_LABELS = """svg => {
  const frame = svg.getBoundingClientRect();
  const isCut = box => box.left < frame.left - 1 || box.right > frame.right + 1
    || box.top < frame.top - 1 || box.bottom > frame.bottom + 1;
  return [...svg.querySelectorAll("text")].filter(text => isCut(text.getBoundingClientRect())).map(t => t.textContent);
}"""
# The size in px of an SVG's smallest text, when the SVG is drawn this wide.
SMALLEST_TEXT = """(svg, width) => {
  const sizes = [...svg.querySelectorAll("text")].map(text => parseFloat(getComputedStyle(text).fontSize));
  return Math.min(...sizes) * width / svg.viewBox.baseVal.width;
}"""


@pytest.fixture(params=["closed", "final", "hostile"])
def report(request):
    if request.param == "closed":
        return request.getfixturevalue("monitored_reports")["closed"]
    if request.param == "final":
        return request.getfixturevalue("walk_reports")["final"]
    return request.getfixturevalue("hostile_report")


def test_the_first_screen_has_the_result_and_the_state_of_the_data(heartsteps_report, page):
    assert heartsteps_report.sections["warnings"].count("Warning. ") >= 3
    page.goto(heartsteps_report.version.report.as_uri())
    for screen in (PHONE, LAPTOP):
        page.set_viewport_size(screen)
        for part in (".state .warned", ".finding"):
            box = page.locator(part).first.bounding_box()
            assert box["y"] + box["height"] < screen["height"]


@pytest.mark.parametrize("width", [390, 700, 1280])
def test_no_table_hides_a_column_and_no_name_breaks(heartsteps_report, monitored_reports, three_arms, page, width):
    page.set_viewport_size({"width": width, "height": 720})
    for version in (heartsteps_report.version, monitored_reports["closed"].version, three_arms.store.version()):
        page.goto(version.report.as_uri())
        assert page.eval_on_selector_all(".table", HIDDEN_COLUMNS) == []
        assert page.evaluate(BROKEN_WORDS) == []


def test_it_opens_alone_fits_the_window_and_prints(report, page, tmp_path):
    address = shutil.copy(report.version.report, tmp_path / "report.html").as_uri()
    requests, faults = [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.context.set_offline(True)
    page.goto(address)

    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert not faults and not page.locator("script").count()
    images = page.eval_on_selector_all("img", "all => all.map(one => one.naturalWidth > 0 && one.alt.length > 20)")
    assert len(images) >= 3 and all(images)
    for link in page.locator("nav a").all():
        assert page.locator(link.get_attribute("href")).is_visible()
    for width in (1200, 390):
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate("document.documentElement.scrollWidth") <= width

    page.emulate_media(media="print")
    page.set_viewport_size({"width": 673, "height": 900})  # A4 within its margins
    assert page.evaluate("document.documentElement.scrollWidth") <= 673
    assert 2 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 20


def printed_pages(page, version):
    """The text of each page that chromium prints."""
    if not shutil.which("pdftotext"):
        unavailable("pdftotext is not installed")
    page.goto(version.report.as_uri())
    text = subprocess.run(["pdftotext", "-", "-"], input=page.pdf(format="A4"), capture_output=True, check=True).stdout
    return text.decode().split("\f")[:-1]


def test_each_printed_page_of_a_closed_report_is_marked(trial, monitored_reports, page, tmp_path):
    staggered_trial(trial)
    dcee("run", trial.saved(blinded=True), "--unblind", "--store", tmp_path / "closed")
    closed = printed_pages(page, Store(tmp_path / "closed").version())
    assert len(closed) > 2
    assert all("Closed report. Unblinded: not for the study team." in text for text in closed)
    assert not any("Closed report" in text for text in printed_pages(page, monitored_reports["blinded"].version))


@pytest.mark.parametrize("media", ["screen", "print"])
def test_a_result_bars_label_is_whole(monitored_reports, three_arms, page, media):
    page.emulate_media(media=media)
    for version in (monitored_reports["closed"].version, three_arms.store.version()):
        page.goto(version.report.as_uri())
        bars = page.locator(".bar").all()
        assert bars
        for bar in bars:
            assert bar.text_content().strip() == "no effect"
            assert bar.evaluate(CUT_LABELS) == []


def test_a_plots_labels_are_whole_and_large_enough_on_a_phone(monitored_reports, walk_reports, three_arms, page):
    page.set_viewport_size(PHONE)
    for version in (monitored_reports["closed"].version, walk_reports["final"].version, three_arms.store.version()):
        page.goto(version.report.as_uri())
        images = page.eval_on_selector_all("img", "all => all.map(one => [one.currentSrc, one.width, one.alt])")
        assert len(images) >= 5
        for address, width, description in images:
            page.set_content(b64decode(address.partition(",")[2]).decode())
            svg = page.locator("svg")
            assert svg.evaluate(SMALLEST_TEXT, width) >= SMALLEST_LABEL, description
            assert svg.evaluate(CUT_LABELS) == [], description
