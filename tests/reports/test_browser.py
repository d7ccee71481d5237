"""The page in a real browser."""

import shutil

import pytest

from tests.reports.stored_runs import AWKWARD

pytestmark = pytest.mark.slow

LAPTOP, PHONE, PAPER = 1280, 375, 672
OVERFLOWING = (
    "[...document.querySelectorAll('.scroll')].filter(e => e.scrollWidth > e.clientWidth + 1).map(e => e.parentNode.id)"
)


@pytest.fixture(scope="module")
def browser():
    sync_api = pytest.importorskip("playwright.sync_api")
    executable = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not executable:
        pytest.skip("no Chromium or Chrome is on PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=quiet)
        yield browser
        browser.close()


@pytest.fixture
def page(browser, report, tmp_path):
    """The page, copied away from its folder. Any request, console message or dialog fails the test."""
    address = shutil.copyfile(report / "report.html", tmp_path / "alone.html").as_uri()
    page = browser.new_page(viewport={"width": LAPTOP, "height": 800}, offline=True)
    events = []
    page.on("request", lambda request: events.append(request.url) if not request.url.startswith("data:") else None)
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(event))
    page.goto(address)
    yield page
    page.close()
    assert events == [address]


def test_the_page_opens_with_grave_warnings_then_findings_and_shows_every_figure(page):
    assert page.locator("h2").all_inner_texts()[:4] == ["Grave warnings", "Findings", "Other warnings", "Data"]
    assert page.locator("#findings li").first.bounding_box()["y"] < 700
    images = page.evaluate("[...document.images].map(image => image.naturalWidth > 0 && image.alt != '')")
    assert len(images) > 20
    assert all(images)
    assert page.evaluate("[...document.querySelectorAll('a[href^=\"#\"]')].every(a => document.querySelector(a.hash))")


def test_names_stay_text(page):
    assert page.locator("#table-elasticity_matrix tbody th").all_inner_texts()[: len(AWKWARD)] == AWKWARD
    assert AWKWARD[0] in page.inner_text("#grave")
    assert page.locator("b, script").count() == 0


@pytest.mark.parametrize("width", [LAPTOP, PHONE])
def test_it_reads_without_scrolling_sideways_or_zooming(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    sizes = "[...document.querySelectorAll('p, li, th, td, a')].map(e => parseFloat(getComputedStyle(e).fontSize))"
    assert min(page.evaluate(sizes)) >= 11
    # Figures are drawn at 200 dots an inch, with 8.5-point labels at the smallest.
    assert min(page.evaluate("[...document.images].map(i => i.width / i.naturalWidth)")) * 200 * 8.5 / 72 >= 11
    scrolling = page.evaluate(OVERFLOWING)
    assert "table-estimates" not in scrolling
    assert width == PHONE or scrolling == []


def test_long_tables_unfold(page):
    rows = page.locator("#table-products tbody tr:visible")
    assert rows.count() == 15
    page.click("#table-products >> text=Show 235 more rows")
    assert rows.count() == 250


def test_it_prints_with_no_table_cut_off(page):
    page.set_viewport_size({"width": PAPER, "height": 1000})
    page.emulate_media(media="print")
    assert page.evaluate(OVERFLOWING) == []
    assert not page.is_visible("nav")
    assert "235 more rows are in tables/products.csv" in page.inner_text("#table-products")
    assert page.pdf(format="A4").startswith(b"%PDF")


def test_warnings_come_gravest_first_and_notes_are_folded(page):
    codes = page.locator(".warning code:visible")
    assert codes.all_inner_texts() == ["serial_correlation", "several_optima"]
    page.click("text=1 note for the record")
    assert codes.all_inner_texts() == ["serial_correlation", "several_optima", "singletons"]
    looks = page.evaluate("[...document.querySelectorAll('.warning strong')].map(e => getComputedStyle(e).color)")
    assert len(set(looks)) == 3
