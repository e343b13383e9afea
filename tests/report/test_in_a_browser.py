"""The report in chromium, away from its store and with no network."""

import re
import shutil

import pytest

pytestmark = pytest.mark.system


@pytest.fixture(params=["first_week", "blinded", "final", "hostile", "large", "heartsteps"])
def report(request, walk_reports):
    return walk_reports.get(request.param) or request.getfixturevalue(f"{request.param}_report")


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
    for width in (1200, 400):
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate("document.documentElement.scrollWidth") <= width

    page.emulate_media(media="print")
    page.set_viewport_size({"width": 673, "height": 900})  # A4 within its margins
    assert page.evaluate("document.documentElement.scrollWidth") <= 673
    assert 2 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 14
