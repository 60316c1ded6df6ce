"""`python -m denoise_cli` is the `denoise` command."""

import sys

from denoise_cli.cli import main

if __name__ == "__main__":
    sys.exit(main())
