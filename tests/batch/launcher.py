"""Start the real command many times, paying for its imports and kernels once.

Reads one request a line and forks a process for each, which calls the command's entry point. A request's
`setup` is Python that runs first in that process, to inject a fault.
"""

import json
import os
import signal
import sys
import traceback
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from denoise_cli.cli import main


def warm_up():
    import numpy as np

    import denoise_cli.batch.worker.run_job
    import denoise_cli.cli.app
    import denoise_cli.cli.commands.batch
    from denoise_cli.engine.runtime.threads import thread_limit
    from denoise_cli.formats.registry import FORMATS

    for format in FORMATS.values():
        format.load()
    image = np.random.default_rng(0).normal(100, 10, (40, 40)).astype(np.float32)
    with thread_limit(1):
        denoise_cli.evaluate(denoise_cli.laplace_map(image), image)


def command(request):
    os.setpgid(0, 0)
    logs = Path(request["logs"])
    for number, name in enumerate((os.devnull, logs / "stdout", logs / "stderr")):
        os.dup2(os.open(name, os.O_RDWR | os.O_CREAT), number)
    os.chdir(request["cwd"])
    print(os.getpid(), file=(logs / "pid").open("w"), flush=True)
    try:
        exec(request["setup"], {})
        status = main(request["arguments"])
    except BaseException:
        traceback.print_exc()
        status = 99
    sys.stdout.flush()
    os._exit(status)


def watch(request):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if not (pid := os.fork()):
        command(request)
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    Path(request["logs"], "status").write_text(f"{status}\n")
    os._exit(0)


if __name__ == "__main__":
    warm_up()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    for line in sys.stdin:
        if not os.fork():
            watch(json.loads(line))
