"""The pages of whole runs in Chromium: what a user clicks to find the slice that went wrong."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile

from denoise_cli.report import Entry, draw, ranked, render
from denoise_cli.report.pictures import LONGEST_SIDE
from tests.batch.helpers import image, nifti, scene, table
from tests.formats.helpers import dicom
from tests.report.helpers import cells, column, greys, images_of, level

expect = pytest.importorskip("playwright.sync_api").expect

PHONE = {"viewport": {"width": 390, "height": 740}, "is_mobile": True, "has_touch": True}
# Room for about 20 of the slices that `series` makes.
SMALL_PAGE = "from denoise_cli.report import page; page.PICTURE_BYTES = page._LEAST_PICTURE_BYTES = 60_000"


@pytest.fixture
def visit(browser):
    """Open a page, and check at the end that it raised no error."""
    pages, errors = [], []

    def visit(path="r.html", **device):
        pages.append(page := browser.new_page(**device))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(Path(path).absolute().as_uri())
        page.wait_for_selector("body[data-state=complete]")
        return page

    yield visit
    for page in pages:
        page.close()
    assert not errors


def write_page(path, rows, entries, images):
    path.write_text(
        render("denoise", rows, ranked(entries, rows), lambda _, room: draw(images, room)), "utf-8"
    )
    return path


def series(count, noisy=()):
    """Slices of plain noise, so that only the noisy ones are flagged."""
    for z in range(count):
        pixels = np.random.default_rng(z).normal(500, 30 if z in noisy else 6, (32, 40)).astype(np.uint16)
        place = {"ImagePositionPatient": [0, 0, z], "SOPInstanceUID": f"1.2.3.4.{z + 1}"}
        dicom(Path(f"in/{z:02}.dcm"), pixels, Modality="CT", **place)


def truncate(path):
    Path(path).write_bytes(Path(path).read_bytes()[:-500])


def click_dot(page, number):
    """That of a file in the plot of sigma, whose last path has every dot in order."""
    plot = page.locator("[data-figure=sigma] svg")
    dot = plot.locator(".dots").last.get_attribute("d").split("M")[1 + number]
    plot.click(position=dict(zip("xy", map(float, dot.removesuffix("h0").split(",")), strict=True)))


def test_flagged_slices_have_pictures_and_no_dot_opens_another_slice(denoise, visit):
    noisy = [3, 4, 31, 32, 33, 58, 70, 71, 86]
    series(90, noisy)
    denoise("laplace-map in -o out --max sigma=15 --report r.html", status=3, setup=SMALL_PAGE)
    page = visit()
    expect(page.locator("#place")).to_contain_text("in this page")
    click_dot(page, 58)
    expect(page.locator("#place")).to_contain_text("Slice 59 of 90")
    expect(page.locator("#place strong")).to_contain_text("gate failed: sigma")

    page.click(".opener")
    for z in noisy:
        page.click(f".slice .link:text-is('{z:02}.dcm')")
        expect(page.locator("#place")).to_contain_text(f"Slice {z + 1} of 90")
    unpictured = page.locator("tr.slice:not(:has(.link))")
    assert all("No picture in this page" in text for text in unpictured.all_text_contents())
    name = unpictured.first.locator(".path").inner_text()
    page.click(".opener")
    click_dot(page, int(name[:2]))
    assert column(page) == ["in/1 of 90 files", name]
    expect(page.locator("tr.slice")).to_contain_text("No picture in this page")
    expect(page.locator("tr.slice")).to_be_in_viewport()


def test_a_failed_slice_hides_neither_the_others_nor_its_cause(denoise, visit):
    series(20, noisy=[2])
    truncate("in/08.dcm")
    denoise("laplace-map in -o out --max sigma=15 --report r.html", status=1)
    page, cause = visit(), table()["in/08.dcm"]["message"]
    assert "not part of" not in page.inner_text("#notes") and "gap" in page.inner_text("#notes")
    for key, name in (("Home", "Slice 1 of 19"), ("End", "Slice 19 of 19")):
        page.press("#frame", key)
        expect(page.locator("#place")).to_contain_text(name)
    assert page.get_attribute("#frame", "max") == "18"
    assert page.inner_text("tr.entry .notes").startswith(cause)
    page.click(".counts [data-status=failed]")
    assert column(page) == ["in/1 of 20 files", "08.dcm"]
    assert page.locator("tbody .notes").all_text_contents() == [cause, cause]


def test_ct_as_dicom_and_as_nifti_is_shown_alike(denoise, visit):
    body = np.full((3, 40, 48), -1000, np.int16)
    body[:, 4:36, 4:44] = 0
    body[:, 8:16, 30:40] = 200  # In front, on the patient's left.
    for z, pixels in enumerate(body):
        dicom(
            Path(f"in/ct/{z}.dcm"), pixels, Modality="CT", ImagePositionPatient=[0, 0, z], PixelSpacing=[1, 1]
        )
    nibabel.save(nibabel.Nifti1Image(body[:, ::-1].T, np.diag([-1.0, 1, 1, 1])), "in/ct.nii")
    denoise("laplace-map in -o out --strength 0 --report r.html")
    page = visit()
    for name in ("ct/", "ct.nii"):
        page.click(f"nav [title='{name}']")
        expect(page.locator("#name")).to_contain_text(name)
        page.wait_for_function("() => document.querySelector('#level').value == 40")
        page.select_option("#window", "Bone")
        assert [greys(page, "after", x, 0.3) for x in (0.27, 0.73)] == [
            level(hu, 400, 1800) for hu in (0, 200)
        ]
        marks = {mark.inner_text(): mark.bounding_box() for mark in page.locator("#stage .after i").all()}
        assert marks["R"]["x"] < marks["A"]["x"] < marks["L"]["x"] and marks["A"]["y"] < marks["P"]["y"]


def test_paper_has_every_failed_and_flagged_file(visit, tmp_path):
    rows = [cells(f"{at}.png", look="removed less") for at in range(137)]
    rows += [cells(f"ct/{z}.dcm", status="failed", look=f"cause {z}") for z in range(3)] + [cells("ct/3.dcm")]
    entries = [*(Entry(f"{at}.png", [at]) for at in range(137)), Entry("ct/", [137, 138, 139, 140])]
    page = visit(write_page(tmp_path / "r.html", rows, entries, images_of(scene(), scene())))
    page.fill("#find", "12")
    on_screen = column(page)
    # This listener comes after the page's own, and so sees the table that is printed.
    page.evaluate(
        "addEventListener('beforeprint', () => (window.paper = document.querySelector('tbody').innerText))"
    )
    page.pdf()
    printed = page.evaluate("paper")
    assert {line.split("\t")[0] for line in printed.splitlines()} >= {f"{at}.png" for at in range(137)}
    assert all(f"{z}.dcm" in printed and f"cause {z}" in printed for z in range(3)) and "3.dcm" not in printed
    assert column(page) == on_screen


def test_a_slice_of_a_diffusion_series_stays_through_its_volumes(denoise, visit):
    volume, z = np.indices((7, 33, 8, 8))[:2]
    nifti("dwi.nii", (100 * volume + z).astype(np.int16))
    Path("dwi.bval").write_text("0 1000 1000 1000 2000 2000 2500\n")
    denoise("laplace-map dwi.nii -o out --strength 0 --report r.html")
    page = visit()
    page.fill("#frame", "24")
    page.press("#volume", "Home")
    expect(page.locator("#place")).to_have_text("Slice 25 of 33 · Volume 1 of 7, b = 0 s/mm²")
    for _ in range(6):
        page.press("#stage", "ArrowRight")
    expect(page.locator("#place")).to_have_text("Slice 25 of 33 · Volume 7 of 7, b = 2500 s/mm²")
    page.hover("#stage .before canvas")
    assert page.inner_text("#stage .before span") == "624"
    page.press("#stage", "ArrowUp")
    expect(page.locator("#place")).to_contain_text("Slice 26 of 33 · Volume 7 of 7")
    expect(page.locator(".play:visible")).to_have_count(0)


@pytest.mark.parametrize(
    ("letters", "slider", "noun"), [("TYX", "frame", "Frame"), ("TZYX", "volume", "Volume")]
)
def test_an_axis_of_time_plays_round_until_it_is_paused(denoise, visit, letters, slider, noun):
    shape = (5, 2, 8, 8) if "Z" in letters else (5, 8, 8)
    tifffile.imwrite("a.tif", (50 * np.indices(shape)[0]).astype(np.uint8), photometric="minisblack")
    denoise(f"laplace-map a.tif -o out --axes {letters} --strength 0 --report r.html")
    page = visit()
    expect(page.locator(".play:visible")).to_have_count(1)
    page.evaluate(
        """() => {
            const place = document.querySelector("#place");
            window.seen = [];
            new MutationObserver(() => seen.push(place.textContent)).observe(place, { childList: true });
        }"""
    )
    page.click(f"#play-{slider}")
    page.wait_for_function("() => seen.length > 4")
    page.click(".play:text-is('Pause')")
    seen = [text.split(" · ")[-1] for text in page.evaluate("seen")]
    assert seen[:5] == [f"{noun} {number} of 5" for number in (4, 5, 1, 2, 3)]
    stopped = int(page.input_value(f"#{slider}"))
    page.wait_for_timeout(300)
    assert (page.input_value(f"#{slider}"), greys(page, "after")) == (str(stopped), [50 * stopped])


def test_a_comparison_names_the_best_shows_the_reference_and_stays_in_place(denoise, visit):
    image("a.png", sigma=20)
    image("clean.png", sigma=0)
    best = denoise("compare a.png --reference clean.png --report r.html").rows[0]
    page = visit(viewport={"width": 1100, "height": 768})
    assert page.inner_text("h1") == f"Best by PSNR: {best['method']}, {float(best['psnr']):.2f} dB"
    boxes = []
    for item in page.locator("nav button").all():
        item.dispatch_event("click")
        expect(page.locator("#name")).to_contain_text(item.get_attribute("title"))
        boxes.append(page.locator("#stage .after canvas").bounding_box())
        assert greys(page, "reference", 0.4, 0.5, 20) == [170] * 20
    assert len(boxes) > 10 and all(box == boxes[0] for box in boxes)


def test_on_a_phone_the_page_scrolls_over_a_zoomed_wipe_and_notes_wrap(visit, tmp_path):
    rows, pixels = [cells("a.png", message="a long note; " * 30)], scene(shape=(300, 300))
    page = visit(
        write_page(tmp_path / "r.html", rows, [Entry("a.png", [0])], images_of(pixels, pixels)), **PHONE
    )
    page.select_option("#zoom", "4")
    page.check("#wipe")
    page.evaluate("scrollTo(0, 0)")
    box, touch = page.locator("#stage .after canvas").bounding_box(), page.context.new_cdp_session(page)
    x, y = box["x"] + box["width"] / 2, min(box["y"] + box["height"], 740) - 20
    touch.send("Input.dispatchTouchEvent", {"type": "touchStart", "touchPoints": [{"x": x, "y": y}]})
    for step in range(1, 11):
        touch.send(
            "Input.dispatchTouchEvent", {"type": "touchMove", "touchPoints": [{"x": x, "y": y - 20 * step}]}
        )
    touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.wait_for_function("() => scrollY > 100")
    assert page.locator("td.notes").bounding_box()["width"] < 390
    assert page.locator("table").bounding_box()["width"] < 2 * 390


def test_fit_after_true_pixels_shows_the_whole_picture_again(visit, tmp_path):
    pixels = np.zeros((LONGEST_SIDE + 100,) * 2)
    pixels[:200] = 255
    images = images_of(pixels, pixels, window=(127.5, 255))
    page = visit(write_page(tmp_path / "r.html", [cells("a.png")], [Entry("a.png", [0])], images))
    page.select_option("#zoom", "True pixels")
    expect(page.locator("#place")).not_to_contain_text("one pixel in")
    assert greys(page, "after", 0.5, 0.1) == [0]
    page.select_option("#zoom", "Fit")
    expect(page.locator("#place")).to_contain_text("one pixel in 3")
    assert greys(page, "after", 0.5, 0.1) == [255]
