"""`python main.py …` in a checkout is `pneusa …`."""

import sys

from pneusa.cli import main

if __name__ == "__main__":
    sys.exit(main())
