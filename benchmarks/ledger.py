"""The earlier name of `python -m benchmarks.accuracy`."""

import sys

from .accuracy.__main__ import main

if __name__ == "__main__":
    sys.exit(main())
