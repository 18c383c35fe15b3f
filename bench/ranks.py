"""Starts ranks on this machine, for benchmarks and tests."""

import subprocess
from collections.abc import Mapping


def mpirun(count: int, variables: Mapping[str, object] | None = None) -> list[str]:
    """A prefix for a command. Ranks talk through shared memory, and get `variables`."""
    words = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", str(count)]
    words += "--mca pml ob1 --mca btl self,vader".split()
    # From version 5, Open MPI refuses to use only the loopback interface if there is another.
    if b") 4." in subprocess.check_output(["mpirun", "--version"]):
        words += "--mca oob_tcp_if_include lo".split()
    for name, value in (variables or {}).items():
        words += ["-x", f"{name}={value}"]
    return words
