"""`python -m fextx`."""

import sys

from fextx._cli import main

if __name__ == "__main__":
    sys.exit(main())
