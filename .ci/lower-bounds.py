"""Print each requirement of the package and of its cluster extra, pinned to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
for requirement in (*project["dependencies"], *project["optional-dependencies"]["cluster"]):
    bound = re.match(r"([^<>=]+)>=([\d.]+)", requirement)
    if not bound:
        raise SystemExit(f"{requirement}: give it a lower bound")
    print(f"{bound[1]}=={bound[2]}")
