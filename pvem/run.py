"""`python -m pvem.run` is `pvem run`."""

import sys

from pvem.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
