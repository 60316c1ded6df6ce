"""The fields of a JSON sidecar, as dcm2niix writes and BIDS defines them."""

import json
from pathlib import Path
from typing import Any

from denoise_cli.formats.errors import FormatError


def read_fields(path: str | Path) -> dict[str, Any]:
    """Raises `FormatError`, naming the file, unless it parses. JSON that is not an object has no fields.

    Old converters left Latin-1 and control characters inside strings, which hides no field and is accepted.
    """
    name = Path(path).name
    try:
        content = Path(path).read_bytes()
        fields = json.loads(content.decode(json.detect_encoding(content), "replace"), strict=False)
    except OSError as error:
        raise FormatError(f"{name} cannot be read: {str(error.strerror).lower()}") from error
    except json.JSONDecodeError as error:
        raise FormatError(f"{name} is not valid JSON at line {error.lineno}; repair it") from error
    except (ValueError, RecursionError) as error:
        raise FormatError(f"{name} is not valid JSON; repair it") from error
    return fields if isinstance(fields, dict) else {}
