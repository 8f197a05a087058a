"""`python -m pneusa …` is `pneusa …`."""

import sys

from pneusa.cli import main

if __name__ == "__main__":
    sys.exit(main())
