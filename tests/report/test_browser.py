"""The page in Chromium, worked with a mouse and a keyboard."""

import numpy as np
import pytest

from denoise_cli.report import Entry, Pictures, draw, ranked, render
from tests.report.helpers import cells, column, greys, images_of, level, noisy_step

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect

HOSTILE = "<img src=x onerror=document.title='run'>\"<!--</script><u>{{7*7}}.png"
SLICES = 7


def ct_series():
    """Slice z is 10 z HU before and 20 less after, but for 1000 HU in one corner and one checked row."""
    before = np.broadcast_to(10.0 * np.arange(SLICES)[:, None, None], (SLICES, 600, 600)).copy()
    before[:, :60, :60] = 1000
    before[:, 400, ::2] = 1000
    images = images_of(
        before, before - 20, window=(40, 400), units="HU", volume=True, noise_map=0 * before + 8
    )
    return draw(images, 10**7)


def pictures(entry, _):
    if entry.name == "ct/":
        return ct_series()
    if entry.name == HOSTILE:
        clean, noisy = noisy_step()
        return draw(images_of(noisy, clean, window=(127.5, 255), spacing=(2, 1), inverted=True), 0)
    return Pictures(note="No pictures: gone.")


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    rows = [
        cells(
            f"ct/{z}.dcm",
            method="ct-mixture",
            sigma=8,
            detail_lost=0.9 if z == 3 else 0.1,
            look="lost" * (z == 3),
        )
        for z in range(SLICES)
    ]
    rows += [
        cells(f"{at}.png", method="nlm3d", psnr=9 + at, sigma=99 if at == 150 else 5) for at in range(250)
    ]
    rows += [
        cells("same.png", psnr="inf"),
        cells(HOSTILE, message=HOSTILE, look=HOSTILE),
        cells("bad.png", status="failed", look="cut short"),
    ]
    rows = [row | {"arrival": str(len(rows) - 1 - at)} for at, row in enumerate(rows)]
    entries = [
        Entry("ct/", range(SLICES)),
        *(Entry(rows[at]["input"], [at]) for at in range(SLICES, len(rows))),
    ]
    entries = [entry._replace(rows=list(entry.rows)) for entry in entries]
    path = tmp_path_factory.mktemp("page") / "page.html"
    path.write_text(render("denoise", rows, ranked(entries, rows), pictures, limit=0.3), "utf-8")
    return path.as_uri()


@pytest.fixture(scope="module")
def tab(browser):
    return browser.new_page()


@pytest.fixture
def page(tab, address):
    """Every test also checks that the page raised no error and asked for nothing but itself."""
    seen = []
    listeners = {
        "pageerror": lambda error: seen.append(error),
        "console": lambda message: seen.append(message.text) if message.type == "error" else None,
        "request": lambda request: seen.append(request.url),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)
    tab.set_viewport_size({"width": 1366, "height": 768})
    tab.emulate_media(media="screen")
    tab.goto(address)
    tab.wait_for_selector("body[data-state=complete]")
    yield tab
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert set(seen) == {address}


def shows_slice(page, z):
    expect(page.locator("#place")).to_contain_text(f"Slice {z + 1} of {SLICES}")
    assert (greys(page, "before"), greys(page, "after")) == (level(10 * z), level(10 * z - 20))


def test_the_first_screen_has_the_verdict_and_the_worst_pictures(page):
    assert page.inner_text("h1") == "3 of 260 files need a look"
    assert page.locator(".counts b").all_text_contents() == ["259", "1", "0", "3"]
    assert page.locator(".reasons li").first.inner_text() == "bad.png: cut short"
    assert page.inner_text("#name").startswith("ct/")
    for panel in ("before", "after", "removed"):
        expect(page.locator(f"#stage .{panel} canvas")).to_be_in_viewport(ratio=1)
    assert page.inner_text("#map .scale span") == "12 HU"
    assert page.inner_text("#map figcaption span") == "sigma is 8 HU everywhere in slice 4"


def test_a_name_made_of_html_stays_text(page):
    page.locator("nav button").nth(1).click()
    expect(page.locator("#name")).to_contain_text(HOSTILE)
    assert HOSTILE in column(page) and HOSTILE in page.inner_text(".reasons")
    assert (page.title(), page.locator("u, img").count()) == ("denoise", 0)


def test_wheel_keys_and_slider_move_all_panels_in_step(page):
    shows_slice(page, 3)
    page.hover("#stage .removed canvas")
    page.mouse.wheel(0, 100)
    shows_slice(page, 4)
    assert page.evaluate("scrollY") == 0
    page.focus("#stage")
    for key in ("ArrowLeft", "ArrowDown"):
        page.keyboard.press(key)
    shows_slice(page, 2)
    page.press("#frame", "End")
    shows_slice(page, 6)
    assert greys(page, "removed") == level(20, 0, 2 * 3 * 20 * (np.pi / 2) ** 0.5)


@pytest.mark.parametrize("control", ["#stage", "#frame"])
def test_arrow_up_goes_onwards_on_the_picture_and_on_the_slider(page, control):
    page.press(control, "ArrowUp")
    shows_slice(page, 4)


def test_after_going_back_the_controls_match_what_is_shown(page):
    page.select_option("#window", "Lung")
    page.select_option("#status", "failed")
    page.fill("#find", "bad")
    page.check("#wipe")
    page.goto("about:blank")
    page.go_back()
    page.wait_for_selector("body[data-state=complete]")
    assert [page.input_value(each) for each in ("#window", "#status", "#find")] == ["Default", "", ""]
    assert len(column(page)) == 100 and not page.is_checked("#wipe")
    shows_slice(page, 3)


def test_find_ignores_spaces_around_the_words(page):
    page.fill("#find", " 249.png ")
    assert column(page) == ["249.png"]


def test_ct_windows_apply_to_both_sides_and_hold_from_slice_to_slice(page):
    page.select_option("#window", "Brain")
    assert (greys(page, "before"), greys(page, "after")) == (level(30, 40, 80), level(10, 40, 80))
    page.select_option("#window", "Bone")
    page.press("#frame", "Home")
    expect(page.locator("#place")).to_contain_text("Slice 1 ")
    assert greys(page, "before", 0.05, 0.05) == level(1000, 400, 1800)
    page.fill("#level", "-100")
    assert (greys(page, "before"), page.input_value("#window")) == (level(0, -100, 1800), "Custom")
    page.hover("#stage .before canvas", position={"x": 10, "y": 10})
    assert page.locator("#stage figcaption span").all_text_contents() == ["1000 HU", "980 HU", "20 HU"]


def test_the_wipe_follows_the_pointer_and_the_keyboard(page):
    page.check("#wipe")
    assert (greys(page, "after", 0.4), greys(page, "after", 0.6)) == (level(30), level(10))
    box = page.locator("#stage .after canvas").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 100)
    page.mouse.up()
    assert (greys(page, "after", 0.6), greys(page, "after", 0.8)) == (level(30), level(10))
    page.press("#split", "Home")
    assert greys(page, "after", 0.4) == level(10)


def test_true_pixels_are_one_to_one_and_the_panels_pan_together(page):
    page.press("#stage", "+")
    assert page.locator("#zoom option:checked").inner_text() == "True pixels"
    height = page.locator("#stage .before canvas").evaluate("canvas => canvas.height")
    checked = greys(page, "before", y=(round(height / 2 - 300 + 0.01) + 400.5) / height, count=8)
    assert checked[::2] == checked[:1] * 4 and sorted(checked[:2]) == [*level(30), 255]
    for key in ["Shift+ArrowLeft", "Shift+ArrowUp"] * 5:
        page.keyboard.press(key)
    assert greys(page, "before", 0.1, 0.1) == greys(page, "after", 0.1, 0.1) == [255]
    page.drag_and_drop("#stage .after canvas", "#stage .before canvas")
    assert greys(page, "before", 0.1, 0.1) == level(30)


def test_the_list_goes_by_arrow_keys_and_pictures_keep_aspect_and_polarity(page):
    page.locator("nav button").first.press("ArrowDown")
    expect(page.locator("#stage .after span")).to_have_text("0 to 255")
    assert [greys(page, "after", 0.5, y) for y in (0.25, 0.75)] == [[195], [75]]
    box = page.locator("#stage .after canvas").bounding_box()
    drawn = np.count_nonzero(greys(page, "after", 0, 0.25, int(box["width"])))
    assert drawn / box["height"] == pytest.approx(48 / 80, abs=0.01)
    expect(page.locator("#spectrum polyline")).to_have_count(6)
    page.keyboard.press("ArrowDown")
    expect(page.locator("#notes")).to_have_text("No pictures: gone.")
    expect(page.locator("#stage")).to_be_hidden()


def test_a_series_is_one_line_that_opens_to_its_slices(page):
    assert column(page)[:3] == ["bad.png", "ct/7 files", HOSTILE]
    assert page.locator("tbody tr").nth(1).locator(".n").all_text_contents()[:2] == ["8", "0.90"]
    page.press(".opener", "Enter")
    assert column(page)[2:9] == [f"{z}.dcm" for z in range(SLICES)]
    page.keyboard.press("Enter")
    assert column(page)[2] == HOSTILE


def test_sorting_is_by_value_over_all_rows_and_more_come_on_request(page):
    assert len(column(page)) == 100
    page.click("#sort-psnr")
    assert column(page)[:3] == ["same.png", "249.png", "248.png"]
    page.keyboard.press("Enter")
    assert column(page)[:3] == ["0.png", "1.png", "2.png"]
    page.click("#more")
    assert len(column(page)) == 254 and column(page)[250] == "same.png"


def test_filters_by_status_method_and_figure(page):
    page.click(".counts [data-status=look]")
    assert column(page) == ["bad.png", "ct/1 of 7 files", HOSTILE]
    page.select_option("#status", "")
    page.select_option("#method", "nlm3d")
    page.select_option("#figure", "psnr")
    page.fill("#bound", "257")
    assert column(page) == ["248.png", "249.png"]
    page.select_option("#side", "at most")
    page.fill("#find", "24")
    assert column(page) == [f"{at}.png" for at in range(249) if "24" in str(at)]


def test_an_outlier_stands_at_the_top_of_the_plot_and_opens(page):
    plot = page.locator("[data-figure=sigma] svg")

    def highest():
        paths = "".join(plot.locator(".dots").evaluate_all("all => all.map(each => each.getAttribute('d'))"))
        dots = [map(float, dot.removesuffix("h0").split(",")) for dot in paths.split("M")[1:]]
        return min((dict(zip("xy", dot, strict=True)) for dot in dots), key=lambda dot: dot["y"])

    by_name = highest()
    page.select_option("#order", "arrival")
    assert highest()["x"] < by_name["x"]
    plot.click(position=highest())
    expect(page.locator("#name")).to_contain_text("150.png")


def test_tab_reaches_every_control(page):
    reached = set()
    for _ in range(40):
        page.keyboard.press("Tab")
        reached.add(page.evaluate("document.activeElement.id"))
    assert {"view", "window", "zoom", "wipe", "stage", "frame", "order", "status", "sort-sigma"} <= reached


def test_a_narrow_screen_does_not_scroll_sideways(page):
    page.set_viewport_size({"width": 340, "height": 740})
    expect(page.locator("#stage .after canvas")).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
    status = page.locator("tbody .badge").first.bounding_box()
    assert status["x"] + status["width"] <= 340


def test_the_pictures_come_back_after_the_window_had_no_size(page):
    for width, height in ((1, 1), (1366, 768)):
        page.evaluate("addEventListener('resize', () => (document.body.dataset.width = innerWidth))")
        page.set_viewport_size({"width": width, "height": height})
        expect(page.locator("body")).to_have_attribute("data-width", str(width))
    shows_slice(page, 3)


def test_print_is_dark_on_white_and_has_the_pictures_of_every_entry(page):
    page.emulate_media(media="print")
    expect(page.locator("body")).to_have_css("background-color", "rgb(255, 255, 255)")
    expect(page.locator("#filters")).to_be_hidden()
    second = page.locator("nav button").nth(1)
    expect(second.locator("canvas:visible")).to_have_count(3)
    middle = "canvas => canvas.getContext('2d').getImageData(128, 64, 1, 1).data[0]"
    assert second.locator(".after").evaluate(middle) == 195
    assert page.locator("nav").evaluate("list => list.scrollHeight <= list.clientHeight")
