"""supervise.py MPIEXEC RANKS COMMAND...: run a job under Open MPI as MPICH's launcher would.

Open MPI's mpiexec answers SIGTERM and SIGINT by killing the ranks a second later and returning 1, and adds a banner to
any exit status but 0. So the signals go straight to the ranks, and that banner is dropped.
"""

import ctypes
import os
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

PASSED_ON = {signal.SIGTERM, signal.SIGINT, signal.SIGUSR1}
PR_SET_PDEATHSIG = 1
ONLY_A_STATUS = re.compile(rb"Primary job +terminated normally|MPI_ABORT was invoked|exited with non-zero status")


def prepare_launcher() -> None:
    """It keeps PASSED_ON blocked, since a terminal signals it too, and dies with this process."""
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGCHLD})
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def local_ranks(launcher: int, command: list[str]) -> list[int]:
    """One is enough: the ranks agree on stopping."""
    ranks, words = [], [*map(os.fsencode, command[1:]), b""]
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            parent = int((process / "stat").read_bytes().rpartition(b")")[2].split()[1])
            if parent == launcher and (process / "cmdline").read_bytes().split(b"\0")[1:] == words:
                ranks.append(int(process.name))
    return ranks


def main(mpiexec: str, count: str, *command: str) -> int:
    signal.pthread_sigmask(signal.SIG_BLOCK, PASSED_ON | {signal.SIGCHLD})
    with tempfile.TemporaryFile() as remarks:
        launcher = subprocess.Popen(
            [mpiexec, "-n", count, "env", "-u", "OPAL_OUTPUT_STDERR_FD", *command],
            env=os.environ | {"OPAL_OUTPUT_STDERR_FD": str(remarks.fileno())},
            pass_fds=[remarks.fileno()],
            preexec_fn=prepare_launcher,
        )
        waiting = None
        while launcher.poll() is None:
            caught = signal.sigtimedwait(PASSED_ON | {signal.SIGCHLD}, 0.05 if waiting else 60)
            if caught and caught.si_signo in PASSED_ON:
                waiting = caught.si_signo
            if waiting and (ranks := local_ranks(launcher.pid, list(command))):
                for rank in ranks:
                    with suppress(ProcessLookupError):
                        os.kill(rank, waiting)
                waiting = None
        remarks.seek(0)
        text = remarks.read()
    if launcher.returncode not in (1, 2, 75, 130) or not ONLY_A_STATUS.search(text):
        sys.stderr.buffer.write(text)
    return launcher.returncode if launcher.returncode >= 0 else 128 - launcher.returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
