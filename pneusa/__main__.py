"""`python -m pneusa …` is `pneusa …`."""

import sys

from pneusa.app.cli import main

if __name__ == "__main__":
    sys.exit(main())
