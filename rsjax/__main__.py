"""`python -m rsjax` is the `rsjax` command."""

import sys

from rsjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
