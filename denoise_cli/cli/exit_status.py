"""The one place that turns what went wrong into a line and an exit status."""

import os
import signal
import sys
import warnings
from types import FrameType

import click

from denoise_cli.batch.system.errors import RunError, UsageError, cause
from denoise_cli.batch.system.signals import STOP_SIGNALS
from denoise_cli.cli.console import say

DONE, INPUT_FAILED, WRONG_USAGE, GATE_FAILED = 0, 1, 2, 3


class _Stopped(BaseException):
    """Click would turn a KeyboardInterrupt into its own message and status."""


def exit_status(command: click.Command, arguments: list[str]) -> int:
    verbose = "-v" in arguments or "--verbose" in arguments
    handlers = {number: signal.signal(number, _stop) for number in STOP_SIGNALS}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A library's warning can quote a patient's tags.
            status = command.main(arguments, "denoise", standalone_mode=False)
        if sys.stdout:
            sys.stdout.flush()
        return int(status or DONE)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return WRONG_USAGE
    except click.ClickException as error:
        say(f"error: {' '.join(error.format_message().split())}")
        return WRONG_USAGE
    except _Stopped as stop:
        say("interrupted; run the same command again to finish")
        return 128 + int(stop.args[0])
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return INPUT_FAILED
    except Exception as error:
        if verbose:
            sys.excepthook(type(error), error, error.__traceback__)
        known = isinstance(error, UsageError | RunError | OSError | MemoryError)
        say(f"error: {cause(error)}" + ("" if known or verbose else "; -v shows where"))
        return WRONG_USAGE if isinstance(error, UsageError) else INPUT_FAILED
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _stop(number: int, frame: FrameType | None) -> None:
    for each in STOP_SIGNALS:  # A second signal does not wait for the CSV.
        signal.signal(each, signal.SIG_DFL)
    raise _Stopped(number)
