"""Which rows need a look, and why. The report and the run's summary both go by this."""

import re

from denoise_cli.batch.model.result_row import FAILED, OK, Row

MOST_DETAIL_LOST = 0.3
# The notes in which the engine says that it doubted its estimate, or had none. A note may hold a semicolon.
_DOUBT = re.compile(
    r"(?:^|; )([^;]*(?:; )?removed less[^;]*|no noise could be measured[^;]*; [^;]*unchanged)"
)


def reasons_to_look(row: Row) -> list[str]:
    if row.status != OK:
        return [row.message or FAILED] * (row.status == FAILED)
    lost = float(getattr(row, "detail_lost", "") or 0) > MOST_DETAIL_LOST
    return [f"detail_lost is over {MOST_DETAIL_LOST}"] * lost + _DOUBT.findall(row.message)
