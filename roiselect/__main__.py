"""The ``roiselect`` command, also run as ``python -m roiselect``."""

import sys

from roiselect._cli import main

if __name__ == "__main__":
    sys.exit(main())
