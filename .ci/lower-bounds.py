"""Print each requirement of the package and of some extras, pinned to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
optional = project["optional-dependencies"]
extras = [each for extra in ("cluster", "flir", "video", "zarr") for each in optional[extra]]
for requirement in (*project["dependencies"], *extras):
    bound = re.match(r"([^<>=]+)>=([\d.]+)", requirement)
    if not bound:
        raise SystemExit(f"{requirement}: give it a lower bound")
    print(f"{bound[1]}=={bound[2]}")
