"""``python -m xlim``."""

import sys

from xlim.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
