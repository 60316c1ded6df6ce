"""`--radiometric` in batch runs."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.batch.helpers import image, outputs, scene, table
from tests.formats.raster.flir_files import flir_jpeg
from tests.report.helpers import Report

flyr = pytest.importorskip("flyr")


def test_real_files_agree_with_the_library(denoise, data):
    denoise("auto", data / "flir", "-o", "out", "--radiometric", "--strength", "0")
    sources = sorted((data / "flir").glob("*.jpg"))
    assert sources and {row["method"] for row in table().values()} == {"ir-hybrid"}
    for source in sources:
        written = tifffile.imread(f"out/{source.stem}.tif")
        assert written.dtype == np.float32 and abs(written - flyr.unpack(str(source)).celsius).max() < 0.001


def test_the_flag_redoes_a_folder_and_leaves_other_pictures_as_they_are(denoise):
    noisy, clean = (scene(sigma=sigma) / 10 for sigma in (10, 0))
    flir_jpeg(Path("in/a.jpg"), noisy)
    image("in/photo.jpg")
    denoise("auto in -o out --strength 0")
    assert "--radiometric" in table()["in/a.jpg"]["message"]
    denoise("auto in -o out --strength 0 --radiometric")
    rows = table()
    assert (rows["in/a.jpg"]["output"], rows["in/photo.jpg"]["output"]) == ("out/a.tif", "out/photo.png")
    assert "no FLIR temperatures" in rows["in/photo.jpg"]["message"]
    assert "no FLIR temperatures" in denoise("auto in/photo.jpg --radiometric", status=1).stderr

    flir_jpeg(Path("clean.jpg"), clean)
    denoise("auto in/a.jpg -o b.tif --radiometric --reference clean.jpg --report r.html")
    row = table("b.csv")["in/a.jpg"]
    assert row["method"] == "ir-hybrid" and float(row["rmse"]) < 0.7 * np.std(noisy - clean)
    assert Report("r.html").only["facts"]["units"] == "°C"
    (found,) = json.loads(denoise("inspect in/a.jpg --radiometric --json").stdout)
    assert (found["modality"], found["shape"], found["method"]) == ("TG", [32, 40], "ir-hybrid")


def test_without_the_extra_one_line_names_it(denoise):
    flir_jpeg(Path("a.jpg"), scene() / 10)
    run = denoise("auto a.jpg -o out --radiometric", status=2, setup="import sys; sys.modules['flyr'] = None")
    assert "pip install 'denoise-cli[flir]'" in run.stderr and not outputs()
