"""`python -m pvem` is `pvem`."""

import sys

from pvem.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
