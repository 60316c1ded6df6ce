"""Put a section's tables into the manual, between `<!-- name -->` and `<!-- end -->`."""

import re
from pathlib import Path

from benchmarks.timing import without_targets

DOCS = Path(__file__).parents[1] / "docs"


def paste(name: str, text: str, folder: Path = DOCS) -> None:
    """The manual gets the measurements without their targets. A section that has no place is passed over."""
    text = without_targets(text)
    slot = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in (*folder.glob("*.md"), *folder.parent.glob("README.md")):
        old = page.read_text("utf-8")
        if found := slot.search(old):
            page.write_text(f"{old[: found.end(1)]}\n{text.strip()}\n\n{old[found.start(2) :]}", "utf-8")
            return
