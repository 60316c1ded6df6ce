"""The page in a real browser. A second page frames it, works its controls and prints what it saw."""

import html
import json
import re
import shutil
import subprocess

import pytest

from denoise_cli.batch.model.result_row import Row
from denoise_cli.report import Card, DisplayOptions, page, render, views
from tests.report.helpers import noisy_step

HOSTILE = "<img src=x onerror=document.title='run'>\"</script><b>{{7*7}}.png"
DRIVER = """<!doctype html><iframe src="page.html" width="1300" height="900"></iframe><pre></pre><script>
addEventListener("load", () => {
  const frame = document.querySelector("iframe"), page = frame.contentDocument, seen = {};
  const all = (selector) => [...page.querySelectorAll(selector)];
  const column = (at) => all("tbody tr:not([hidden])").map((row) => row.cells[at].textContent);
  const grey = (canvas) => canvas.getContext("2d").getImageData(128, 128, 1, 1).data[0];
  Object.assign(seen, {title: page.title, names: column(0), heading: all("h2")[0].textContent});
  seen.strays = all("b, img:not([src^='data:'])").length;
  seen.widths = all("img").map((image) => image.naturalWidth);
  seen.sorted = [0, 1].map(() => (all("th button")[3].click(), column(3).slice(0, 4)));
  all("#all")[0].click();
  seen.rows = column(0).length;
  Object.assign(all("input")[0], {value: 20}).dispatchEvent(new Event("input"));
  seen.clip = frame.contentWindow.getComputedStyle(all(".before")[0]).clipPath;
  seen.zoom = [0.1, 0.9].map((share) => {
    const box = all(".wipe")[0].getBoundingClientRect();
    all(".wipe")[0].dispatchEvent(new PointerEvent("pointermove", {clientY: box.top + share * box.height}));
    return grey(all("canvas")[1]);
  });
  seen.layouts = [1300, 360].map((width) => {
    frame.width = width;
    const box = all(".wipe")[0].getBoundingClientRect();
    return [page.documentElement.scrollWidth <= width, box.width / box.height];
  });
  document.querySelector("pre").textContent = JSON.stringify(seen);
});
</script>"""


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("Chromium is not installed")
    folder = tmp_path_factory.mktemp("browser")
    rows = [Row(f"{index}.png", psnr=str(9 + index % 900)) for index in range(997)]
    rows += [Row("same.png", psnr="inf"), Row(HOSTILE, message=HOSTILE), Row("bad.png", status="failed")]
    clean, noisy = noisy_step()
    cards = [
        Card(HOSTILE, [998], views(noisy, clean, None, DisplayOptions((127.5, 255), spacing=(2, 1))), HOSTILE)
    ]
    (folder / "page.html").write_text(render("denoise", [row._asdict() for row in rows], cards), "utf-8")
    (folder / "driver.html").write_text(DRIVER)
    flags = (
        "--headless --no-sandbox --disable-gpu --disable-background-networking --allow-file-access-from-files"
    )
    command = [browser, *flags.split(), f"--user-data-dir={folder}/profile", "--dump-dom"]
    dom = subprocess.check_output([*command, (folder / "driver.html").as_uri()], text=True, timeout=300)
    return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom)[1]))


def test_a_name_made_of_html_stays_text(seen):
    assert (seen["title"], seen["strays"]) == ("denoise", 0)
    assert seen["heading"] == HOSTILE


def test_failures_come_first_and_a_long_table_opens_on_request(seen):
    assert seen["names"][:3] == ["bad.png", "0.png", "1.png"]
    assert (len(seen["names"]), seen["rows"]) == (page.ROWS_SHOWN, 1000)


def test_sorting_is_by_value_over_all_rows(seen):
    assert seen["sorted"] == [["", "9.00", "9.00", "10.00"], ["", "inf", "908.00", "907.00"]]


def test_the_slider_wipes_and_the_zoom_follows_the_pointer(seen):
    assert seen["widths"] == [48] * 3
    assert "80%" in seen["clip"]
    assert seen["zoom"] == [60, 180]


def test_pictures_keep_their_aspect_and_fit_wide_and_narrow(seen):
    assert seen["layouts"] == [[True, pytest.approx(48 / 80, abs=0.01)]] * 2
