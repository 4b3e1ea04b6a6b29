"""What the launcher starts for each point: python -m pvem.cli.scaling_point FOLDER RANKS [PETSC_OPTIONS]."""

import sys
from pathlib import Path

from pvem.cli.failure import report
from pvem.cli.petsc_options import start_with
from pvem.parallel.startup import limit_threads


def main(folder: str, ranks: str, *petsc_options: str) -> int:
    limit_threads()
    try:
        comm = start_with(petsc_options).Dup()
        from pvem.studies.scaling.measure import measure_point

        measure_point(comm, Path(folder), int(ranks))
    except (Exception, KeyboardInterrupt) as error:
        return report(error)
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
