import os
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from ks2d_photutils import detect_file
from ks2d_photutils.compare import simulate_scene
from ks2d_photutils.report import content, write_report

NAMES = [
    "</script><script>window.ran = 1</script>",
    '<img src="missing.png" onerror="window.ran = 1">',
    "<!--<script> $data &amp; \u2028 \\ \u03b8",
    "off the field",
]
X, Y, FLUX = [20, 25, 60, 500], [30, 31, 50, 500], [600, 250, 400]


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if "KS2D_NEED_BROWSER" not in os.environ:
        pytest.importorskip("playwright")
        if path is None:
            pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    assert path, "KS2D_NEED_BROWSER is set, but Chromium is not on the PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def opened(browser, tmp_path):
    """Open a detection's report, which must log nothing and ask for nothing but itself."""
    page = browser.new_page(viewport={"width": 1300, "height": 900}, offline=True)
    path, logged, requested = tmp_path / "report.html", [], []
    page.on("console", lambda message: logged.append(message.text))
    page.on("pageerror", logged.append)
    page.on("request", lambda request: requested.append(request.url))

    def open_report(detection, command=None):
        write_report(detection.table, detection.photometry, path, command)
        page.goto(path.as_uri())
        return page

    yield open_report
    page.close()
    assert logged == []
    assert [url for url in requested if not url.startswith("data:")] == [path.as_uri()]


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    """Simulated events, fitted at a list that leaves out a source at (70, 15)."""
    rng = np.random.default_rng(1)
    places = [rng.normal(at, 1.7, (n, 2)) for *at, n in zip(X, Y, FLUX, strict=False)]
    places = np.vstack([*places, rng.normal([70, 15], 1.7, (60, 2)), rng.uniform(0, 80, (600, 2))])
    events = Table(places, names=["X", "Y"], meta={"EXTNAME": "EVENTS"})
    events["TIME"] = rng.uniform(0, 1e4, len(events))
    events["ENERGY"] = rng.uniform(500, 4000, len(events))
    events["ENERGY"].unit = "eV"
    path = tmp_path_factory.mktemp("events") / "<b>&.fits"
    events.write(path)
    init = Table({"name": NAMES, "x_phys": X, "y_phys": Y})
    with pytest.warns(Warning, match="NO_DATA"):
        return detect_file(path, fwhm=4, init=init, search=False, bands="1.2,2")


def column(page, number):
    return page.locator(f"#sources td:nth-child({number})").all_text_contents()


def circle(page, id):
    box = page.locator(f'#field circle[data-id="{id}"]').bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def test_names_stay_text(opened, listed):
    page = opened(listed, f"ks2d detect {NAMES[0]}")
    assert column(page, 2) == NAMES
    assert page.text_content("#command") == f"ks2d detect {NAMES[0]}"
    assert page.text_content("h1").endswith("<b>&.fits")
    assert NAMES[0] in page.text_content("#detail h2")
    assert page.evaluate("[window.ran, document.images.length]") == [None, 0]
    assert "1 of the 4 listed positions" in page.text_content("#notes")


def test_the_field_the_table_and_the_verdict_are_linked(opened, listed, monkeypatch):
    monkeypatch.setattr(content, "_BRIGHTEST", 0)  # the lone source is cut from the field's images
    page = opened(listed)
    titles = ["Photons", "Model: 2 sources", "Residual", "Best fit with 1 source"]
    titles += ["Residual with 1 source", "Light curve", "Colours"]
    assert page.locator("#detail figure b").all_text_contents() == titles
    assert "--no-search" in page.text_content("#command")

    page.mouse.click(*circle(page, 3))
    assert page.text_content("tr.selected td") == "3"
    assert page.locator("#detail image").count() == 3
    page.locator("#sources th", has_text="flux").first.dispatch_event("click")
    assert column(page, 1) == ["1", "3", "2", "4"]
    page.locator("#sources tbody tr").last.dispatch_event("click")
    assert "no data at this position" in page.text_content("#detail")

    first, second = circle(page, 1), circle(page, 2)
    page.mouse.move(*first)
    page.mouse.down()
    page.mouse.move(*first + 40)
    page.mouse.up()
    assert circle(page, 2) == pytest.approx(second + 40, abs=1)
    page.dispatch_event(
        "#field", "wheel", {"deltaY": -300, "ctrlKey": True, "clientX": 300, "clientY": 600}
    )
    assert np.hypot(*circle(page, 2) - circle(page, 1)) > 2 * np.hypot(*second - first)

    assert page.text_content("#headline") == "Fit: poor: sources are missing."
    page.locator("#verdict button").first.dispatch_event("click")
    assert page.text_content("#layers [aria-pressed=true]") == "Residual"
    page.hover("#field")
    x, y = (float(part.split()[1]) for part in page.text_content("#cursor").split(","))
    assert (x, y) == pytest.approx((70, 15), abs=1.5)


def test_an_empty_image(opened, tmp_path):
    fits.writeto(tmp_path / "zeros.fits", np.zeros((8, 200)))
    page = opened(detect_file(tmp_path / "zeros.fits", fwhm=3))
    assert page.text_content("#count") == "0 sources"


def test_a_joint_fit_has_a_profile_for_each_file(opened, tmp_path):
    paths = [tmp_path / "a.fits", tmp_path / "b.fits"]
    for seed, path in enumerate(paths):
        fits.writeto(path, simulate_scene(15, 16, 300, 4, (32, 32), 0.1, seed).counts)
    page = opened(detect_file(paths, fwhm=4))
    assert page.locator("#checks figure").count() == 2
    assert "flux_2" in page.text_content("#detail dl")
    assert "b.fits" in page.text_content("#detail")


@pytest.fixture(scope="module")
def on_sky(tmp_path_factory):
    """A pair and a lone source, the pair's brighter member at 10:00:00 -02:00:00."""
    counts = simulate_scene([20, 24, 50], [30, 30, 12], [900, 400, 600], 4, (64, 64), 0.1).counts
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": -2.0}
    cards |= {"CRPIX1": 21, "CRPIX2": 31, "CDELT1": -1 / 3600, "CDELT2": 1 / 3600}
    fits.writeto(path := tmp_path_factory.mktemp("sky") / "a.fits", counts, fits.Header(cards))
    return detect_file(path, fwhm=4)


@pytest.mark.parametrize("typed", ["09:59:59.73 -02:00:00.0", "149.9989 -2.0"])
def test_a_typed_position_finds_the_nearest_source(opened, on_sky, typed):
    page = opened(on_sky)
    page.fill("#filter", typed)
    assert column(page, 1)[0] == "3"
    assert page.text_content("#count").startswith("Nearest: source 3, 0.2")
    page.fill("#filter", "2")
    assert column(page, 1) == ["2"]
    page.mouse.move(*circle(page, 1))
    assert "10:00:00" in page.text_content("#cursor") or "09:59:59.9" in page.text_content(
        "#cursor"
    )


def test_a_small_window_shows_the_selection_and_a_link_keeps_it(opened, on_sky):
    page = opened(on_sky)
    page.set_viewport_size({"width": 1280, "height": 720})
    page.locator("#sources th", has_text="flux").first.click()
    page.locator("#sources tbody tr").first.click()
    page.keyboard.press("ArrowDown")
    selected = page.text_content("tr.selected td")
    assert selected == column(page, 1)[1]
    assert page.url.endswith(f"#source={selected}")
    for part in (page.locator("tr.selected"), page.locator("#detail figure svg").first):
        box = part.bounding_box()
        assert 0 < box["y"] < box["y"] + box["height"] <= 720
    assert page.locator("#detail button", has_text="Copy").count() == 2
