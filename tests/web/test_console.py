"""The console, in Chromium."""

import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from harness.timing import at
from tests.web.test_http import TOKEN, serve

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]
HOSTILE = "<img src=x onerror=document.title=1>"
expect.set_options(timeout=25_000)


@pytest.fixture
def page():
    if not CHROMIUM:
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        own, errors = browser.new_page(timezone_id="Asia/Tokyo"), []
        own.on("pageerror", errors.append)
        yield own
        browser.close()
    assert errors == []


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_an_operator_dispatches_by_keyboard_watches_revises_pauses_and_cancels(page, site):
    serve(site)
    page.goto(f"http://127.0.0.1:{site.port}/")
    expect(page.locator("#clock")).to_contain_text("12:00 · UTC")
    page.get_by_role("button", name="Dispatch…").focus()
    page.keyboard.press("Enter")
    page.keyboard.type("80\n")
    expect(page.get_by_label("Token")).to_be_focused()
    page.keyboard.type(TOKEN + "\n")
    expect(page.get_by_role("region", name="Who would be called")).to_contain_text("deep")
    assert not site.probe.commands()
    page.keyboard.press("Enter")
    site.play(60, failing={failing := max(site.wait(site.probe.curtailed))})

    expect(page.locator("rect.bar")).to_have_count(4)
    expect(page.get_by_role("row").filter(has_text=failing)).to_contain_text("not responding")
    expect(page.locator(".marker title").first).to_contain_text("Delivery was heading for")
    press(page, "Revise…")
    expect(page.get_by_label("kW", exact=False).first).to_have_value("80")
    expect(page.get_by_label("End", exact=True)).to_have_value("2026-07-15 14:00")
    page.get_by_label("kW", exact=False).first.fill("1MW")
    press(page, "Preview")
    press(page, "Confirm revision")
    expect(page.locator(".verdict h2")).to_contain_text("short by")

    press(page, "Pause…")
    press(page, "Release everyone")
    expect(page.locator("#banners")).to_contain_text("Everyone was released")
    site.wait(lambda: not site.probe.curtailed())
    press(page, "Cancel event…")
    press(page, "Cancel the event")
    expect(page.locator(".verdict h2")).to_have_text("Cancelled")
    expect(page.get_by_label("Decisions")).to_contain_text("An operator cancelled the event")
    with page.expect_download() as download:
        press(page, "CSV")
    assert download.value.path().read_text().startswith("event,customer")


def test_customers_on_a_phone_and_a_page_that_goes_stale(page, site):
    site.enrol({f"c{n:03}": {"all": 5} for n in range(70)} | {HOSTILE: {"all": 9}})
    serve(site)
    page.set_viewport_size({"width": 375, "height": 700})
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(f"http://127.0.0.1:{site.port}/#token={TOKEN}")
    page.get_by_role("link", name="Customers").click()
    press(page, "Next")
    expect(page.locator("main")).to_contain_text("71 customers, page 2 of 2")
    page.get_by_label("Search customers").press_sequentially("<img")
    expect(page.locator("tbody tr")).to_have_count(1)
    expect(page.get_by_label("Search customers")).to_be_focused()
    page.get_by_role("link", name=HOSTILE).click()
    expect(page.locator("main")).to_contain_text("Meter trusted. 96 of its last 96 intervals were measured")
    press(page, "Exclude…")
    press(page, "Exclude")
    expect(page.locator("h1")).to_contain_text("excluded")
    assert page.title() == "curtaild"
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert all(
        url.startswith(f"http://127.0.0.1:{site.port}/") and TOKEN not in url.partition("#")[0] for url in requests
    )
    site.kill()
    expect(page.locator("#banners")).to_contain_text("stale")


def test_a_cap_shows_its_peak_and_how_far_it_was_exceeded(page, site):
    serve(site)
    site.probe.send("dr/events", {"id": "cap", "start": at(0), "end": at(30), "limit_kw": 500})
    site.tick(0)
    site.play(30)
    page.goto(f"http://127.0.0.1:{site.port}/")
    expect(page.get_by_role("heading", name="Over the limit in 2 intervals")).to_be_visible()
    expect(page.locator(".verdict")).to_contain_text("245 kWh")


CUT_OFF = """() => [...document.querySelectorAll("td, dd, h1, h2, button, svg")]
    .filter((own) => own.getBoundingClientRect().right > innerWidth + 0.5).length"""
SMALLEST_LABEL = """() => Math.min(...[...document.querySelectorAll("svg text")]
    .map((own) => own.getBoundingClientRect().height).filter(Boolean))"""


def test_a_first_month_on_a_phone(page, site):
    rows = "".join(f"c{n},all,{10 * n},Building number {n} of the north campus,0.5\n" for n in range(1, 7))
    site.write("customers.csv", "customer,strategy,expected_kw,name,rate_per_kwh\n" + rows)
    site.customers = {f"c{n}": {"all": 10 * n} for n in range(1, 7)}
    serve(site)
    page.set_viewport_size({"width": 390, "height": 800})

    def look(route, words, name):
        page.goto(route if route.startswith("file") else f"http://127.0.0.1:{site.port}/#{route}")
        expect(page.locator("body")).to_contain_text(words)
        assert (page.evaluate(CUT_OFF), page.evaluate("document.documentElement.scrollWidth")) == (0, 390)
        assert page.evaluate(SMALLEST_LABEL) >= 10
        page.screenshot(path=site.folder / f"{name}.png", full_page=True)

    look(f"token={TOKEN}", "Load of the whole fleet", "quiet")
    look("/customers", "not known yet", "customers")
    site.trigger(start=15, end=75, target_kw=100)
    site.tick(0)
    look("/events/e1", "Building number", "scheduled")
    site.play(15)
    look("/", "not measured yet", "starting")
    expect(page.locator("main")).not_to_contain_text("on course")
    failing = min(site.probe.curtailed())
    site.play(60, failing={failing})
    look("/events/e1", "Load of the same", "running")
    site.play(90)
    look("/events/e1", "Make final…", "over")
    press(page, "Make final…")
    press(page, "Make it final")
    look("/events", "Statements, from final settlements", "events")
    look(f"/customers/{failing}", "Latest calls", "customer")
    expect(page.locator("rect.band")).to_have_count(1)
    for command in (("report", "e1"), ("statement", "2026-07")):
        assert site.cli(*command, "-o", site.folder / "page.html").code == 0
        look((site.folder / "page.html").as_uri(), f"Building number {failing[1:]}", command[0])
