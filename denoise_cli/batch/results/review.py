"""Which rows need a look, and why. The report and the run's summary both go by this."""

import re
from functools import lru_cache

from denoise_cli.batch.model.result_row import FAILED, OK, Row

# Nine in ten runs that make an image worse by 1 dB pass this, in `python -m benchmarks blind`.
MOST_DETAIL_LOST = 0.3
# The notes in which the engine says that it doubted its estimate, or had none. A note may hold a semicolon.
_DOUBT = re.compile(
    r"(?:^|; )(removed less[^;]*|(?:no noise could be measured|phase is not denoised)[^;]*; [^;]*unchanged)"
)


def reasons_to_look(row: Row) -> list[str]:
    if row.status != OK:
        return [row.message or FAILED] * (row.status == FAILED)
    lost = float(row.detail_lost or 0) > MOST_DETAIL_LOST
    return [f"detail_lost is over {MOST_DETAIL_LOST}"] * lost + _doubts(row.message)


@lru_cache(maxsize=1024)  # An idle rerun asks about every row, and most share their message.
def _doubts(message: str) -> list[str]:
    return _DOUBT.findall(message)
