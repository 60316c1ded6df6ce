"""The signals that stop a run."""

import signal

# Windows sends SIGBREAK for Ctrl-Break, and never sends SIGTERM.
STOP_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)
)
