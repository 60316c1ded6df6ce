"""The command, after the Python in `TEST_SETUP`. A spawned worker imports this file, and so runs that too."""

import os
import sys

from denoise_cli.cli import main

exec(os.environ["TEST_SETUP"], {})

if __name__ == "__main__":
    sys.exit(main())
