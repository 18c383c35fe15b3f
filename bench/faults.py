"""Strikes runs with seeded faults, at random layers, on local workers and on remote ones.

Fails unless every fault is reported against the right worker, no run hangs, every output is right,
and the recordings show that no domain ever held two shares with the same noise. Under `lattice`,
most faults come in the barrages of bench/barrage.py.
"""

import argparse
import itertools
import os
import random
import re
import signal
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bench import harness
from bench.barrage import Barrage, Failure, Target, plan_barrage, play_barrage
from bench.recordings import count_same_noise, count_same_noise_in_domains
from bench.reference import Floats, relative_error
from bench.small_job import HeldRun, Job, held_run, small_classifier
from bench.workers import listening_worker, make_key

LIES = ["change", "weights", "replay", "garbage"]
DRILLS = [*LIES, "nonsense", "hang", "die"]
SIGNALS = ["SIGKILL", "SIGSTOP"]
SILENCES = ["hang", "SIGSTOP"]
TIMED_OUT = "did not answer within"
LAYERS = 4
RESTARTS = 2  # that darknight grants a local worker
GAUSSIAN = ["--scheme", "gaussian", "--sigma", "1e3"]
# With a round for each sample, every worker is in every exchange.
LATTICE = ["--scheme", "lattice", "--isolate", "-k", "4"]


@dataclass(frozen=True)
class Setup:
    name: str
    flags: list[str]
    local_workers: int = 0
    remote_domains: str = ""  # a letter for each remote worker
    link_dir: bool = False


SETUPS = [
    Setup("local exact", [], local_workers=4),
    Setup("remote exact, a spare", ["-k", "3"], remote_domains="abcde"),
    Setup("local slalom", ["--scheme", "slalom", "-k", "3"], local_workers=3),
    Setup("remote exact, a shared domain", [], remote_domains="abcdd"),
    Setup("local exact, redundancy", ["--verify", "redundancy"], local_workers=4),
    Setup("remote slalom", ["--scheme", "slalom"], remote_domains="abcd"),
    Setup("local gaussian", GAUSSIAN, local_workers=4),
    Setup("remote gaussian", GAUSSIAN, remote_domains="abcde"),
    Setup("local lattice", LATTICE, local_workers=4),
    Setup("remote lattice", LATTICE, remote_domains="abcd"),
    Setup("link-dir lattice", LATTICE, remote_domains="abcd", link_dir=True),
]


@dataclass(frozen=True)
class Fault:
    worker: int
    kind: str
    call: int  # a drill counts from its worker's latest start, a signal from its first


@dataclass(frozen=True)
class Scenario:
    seed: int
    setup: Setup
    faults: list[Fault]


def plan_scenario(seed: int, setup: Setup) -> Scenario:
    """No two faults strike in one exchange, where the first would hide the second."""
    draw = random.Random(seed)
    if setup.local_workers:
        # Every worker is in every exchange until the last fault, which may end one for good.
        spared, *drilled = draw.sample(range(setup.local_workers), setup.local_workers)
        victims = draw.sample(drilled * RESTARTS, len(drilled) * RESTARTS)
        last = draw.choice([spared, spared, drilled[0]])
        signalled = last == spared
    else:
        # Lower domains get work first, so with rising victims the faults come in order.
        *victims, last = sorted(draw.sample(range(len(setup.remote_domains)), 3))
        if len(set(setup.remote_domains)) < len(setup.remote_domains):
            *victims, last = [*sorted(draw.sample(range(3), 2)), draw.choice([3, 4])]
        signalled = draw.random() < 2 / 3
    faults: list[Fault] = []
    exchange, started = 0, Counter[int]()
    for worker in [*victims, last]:
        exchange += draw.randint(1, LAYERS + 1)
        kind = draw.choice(SIGNALS if signalled and len(faults) == len(victims) else DRILLS)
        faults.append(Fault(worker, kind, exchange - started[worker]))
        started[worker] = exchange
    return Scenario(seed, setup, faults)


def start_remote_workers(
    scenario: Scenario, folder: Path, stack: ExitStack
) -> tuple[list[object], list[int]]:
    """Returns darknight's options and the workers' process ids."""
    owner = make_key(harness.BIN_DIR, folder / "owner")
    link = ["--link-dir", str(folder)] if scenario.setup.link_dir else []
    flags: list[object] = ["--key", owner.private, *link]
    processes = []
    for index, domain in enumerate(scenario.setup.remote_domains):
        key = make_key(harness.BIN_DIR, folder / f"worker-{index}")
        options = ["--threads", "1", *link]
        for fault in scenario.faults:
            if fault.worker == index and fault.kind in DRILLS:
                options += ["--drill", f"{fault.kind}:{fault.call}"]
        worker = stack.enter_context(listening_worker(harness.BIN_DIR, key, owner.public, *options))
        flags += ["--trust", key.public, "--worker", f"{domain}={worker.address}"]
        processes.append(worker.process.pid)
    return flags, processes


def local_flags(scenario: Scenario) -> list[object]:
    flags: list[object] = ["--workers", scenario.setup.local_workers]
    for fault in scenario.faults:
        if fault.kind in DRILLS:
            flags += ["--drill", f"{fault.worker}={fault.kind}:{fault.call}"]
    return flags


def send_signal(run: HeldRun, fault: Fault, remote_processes: list[int]) -> None:
    recordings = (run.folder / "seen" / f"worker-{fault.worker}").resolve()

    def processes() -> list[int]:
        if remote_processes:
            return [remote_processes[fault.worker]]
        return [pid for pid, words in run.local_workers().items() if str(recordings) in words]

    run.wait_until(recordings.exists)
    run.wait_until(processes)
    found = processes()
    if run.wait_until((recordings / f"{fault.call - 1:06}.npy").exists):
        if found and found == processes():  # else a slow machine had it restarted
            os.kill(found[0], signal.Signals[fault.kind])


def check_output(setup: Setup, output: Floats, job: Job, undisturbed: Floats) -> None:
    if setup.flags in (GAUSSIAN, LATTICE):
        right = max(map(relative_error, output, job.expected)) < 2e-2
    else:
        right = np.array_equal(output, undisturbed)
    if not right:
        raise Failure("the output is wrong")


def check_noise(setup: Setup, seen: Path, report: Any) -> None:
    if "slalom" in setup.flags or "lattice" in setup.flags:
        if count_same_noise(seen, range(len(report["workers"]))):
            raise Failure("a pad served twice")
    elif count_same_noise_in_domains(seen, report):
        raise Failure("a domain held two shares with the same noise")


def cache_of(job: Job) -> Path:
    return job.model.with_name("cache")


def has_struck(planned: Fault, reported: Any) -> bool:
    return bool(
        reported["worker"] == planned.worker
        and reported["layer"]
        and (reported["kind"] == "wrong") == (planned.kind in LIES)
        and (TIMED_OUT in reported["reason"]) == (planned.kind in SILENCES)
    )


def play(scenario: Scenario, job: Job, undisturbed: Floats, timeout: float) -> list[str] | None:
    """Returns the layer of each fault, or None if an honest worker was too slow for `timeout`."""
    setup, faults = scenario.setup, scenario.faults
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        if setup.local_workers:
            flags, processes = local_flags(scenario), list[int]()
        else:
            flags, processes = start_remote_workers(scenario, folder, stack)
        flags += [*setup.flags, "--timeout", timeout, "--record", "seen", "--cache", cache_of(job)]
        run = stack.enter_context(held_run(harness.BIN_DIR, job, folder, flags))
        if faults[-1].kind in SIGNALS:
            send_signal(run, faults[-1], processes)
        status = run.finish()
        messages = run.messages()
        if "Sanitizer" in messages or "runtime error:" in messages:
            raise Failure(messages)
        reported: list[Any] = []
        if status == 0:
            output, report = run.results()
            reported = report["faults"]
            check_output(setup, output, job, undisturbed)
            check_noise(setup, folder / "seen", report)
        if len(reported) == len(faults) and all(map(has_struck, faults, reported)):
            return [fault["layer"] for fault in reported]
        slow = messages.count(TIMED_OUT) > sum(fault.kind in SILENCES for fault in faults)
        if status >= 0 and (slow or re.search(f"was lost: .*{TIMED_OUT}", messages)):
            return None
        raise Failure(f"exit status {status}, with other faults than planned:\n{messages}")


def play_patiently(
    scenario: Scenario, job: Job, undisturbed: Floats, timeout: float
) -> tuple[list[str], int]:
    """Returns the layer of each fault, and how often the run had to be repeated."""
    try:
        for repeats in range(4):
            if layers := play(scenario, job, undisturbed, timeout * 3**repeats):
                return layers, repeats
        raise Failure("honest workers keep timing out")
    except Exception as error:
        raise Failure(f"{scenario}: {error}") from error


def run_controls(job: Job, folder: Path) -> Floats:
    """Shows that the detector fires on crowded set-ups. Returns the output without faults."""
    # With its tables cached, a worker's first product is a share under every scheme.
    warming = [*LATTICE, "--offload", "all", "--cache", str(cache_of(job))]
    harness.infer(job.model, [job.inputs], warming)
    for scheme in ("gaussian", "exact"):
        seen = folder / scheme
        flags = ["--scheme", scheme, "--workers", "2", "-k", "2", "--accept-leak"]
        output, report = harness.infer(
            job.model, [job.inputs], [*flags, "--offload", "all", "--record", str(seen)]
        )
        if count_same_noise_in_domains(seen, report) != LAYERS * len(output) // 2:
            raise Failure(f"the detector misses shares with the same noise under {scheme}")
    if not relative_error(output, job.expected) < 1e-3:
        raise Failure("the output without faults differs from ONNX Runtime's")
    return output


def print_scenarios(scenarios: list[Scenario], outcomes: list[tuple[list[str], int]]) -> None:
    struck = Counter((s.setup.name, fault.kind) for s in scenarios for fault in s.faults)
    layers = Counter(layer for found, _ in outcomes for layer in found)
    rows = [
        {"Set-up": name} | {kind: str(struck[name, kind]) for kind in DRILLS + SIGNALS}
        for name in dict.fromkeys(scenario.setup.name for scenario in scenarios)
    ]
    harness.print_table(
        rows,
        f"By layer: {', '.join(f'{count} at {layer}' for layer, count in sorted(layers.items()))}. "
        f"Runs repeated because an honest worker was slow: {sum(n for _, n in outcomes)}.",
    )


def print_barrages(barrages: list[Barrage], summary: str) -> None:
    struck = Counter((*fault, b.link_dir) for b in barrages for fault in b.faults())
    rows = [
        {
            "Barrage on": stage,
            "Fault": kind,
            "TLS": str(struck[stage, kind, False]),
            "link-dir": str(struck[stage, kind, True]),
        }
        for stage, kind in sorted({key[:2] for key in struck})
    ]
    harness.print_table(rows, summary)


def run_campaign(arguments: argparse.Namespace, folder: Path, pool: ThreadPoolExecutor) -> None:
    """Each cycle has a scenario for every set-up, and then its barrages."""
    job = Job(folder, small_classifier(), HeldRun.SAMPLES)
    right = run_controls(job, folder)
    targets = [Target(folder / "convolutions", dense=False), Target(folder / "dense", dense=True)]
    setups = [setup for setup in SETUPS if setup.flags == LATTICE or not arguments.lattice]
    scenarios: list[Scenario] = []
    barrages: list[tuple[Barrage, Target]] = []
    seeds, faults = itertools.count(arguments.seed), 0
    while faults < arguments.faults:
        for setup in setups:
            scenarios.append(plan_scenario(next(seeds), setup))
            faults += len(scenarios[-1].faults)
        for _ in range(arguments.barrages):
            target, link_dir = targets[len(barrages) % 2], len(barrages) % 3 != 1
            barrages.append((plan_barrage(next(seeds), target, link_dir), target))
            faults += len(barrages[-1][0].faults())
    outcomes = pool.map(lambda s: play_patiently(s, job, right, arguments.timeout), scenarios)
    print_scenarios(scenarios, list(outcomes))
    list(pool.map(lambda pair: play_barrage(*pair), barrages))
    print_barrages(
        [barrage for barrage, _ in barrages],
        f"{faults} faults struck in {len(scenarios) + len(barrages)} runs. No wrong output, no "
        "hang, no secret or pad served twice, and no domain held two shares with the same noise.",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=harness.positive, default=1000, help="at least so many")
    parser.add_argument("--lattice", action="store_true", help="leave out the other schemes")
    parser.add_argument("--barrages", type=harness.positive, default=2, help="in each cycle")
    parser.add_argument("--seed", type=int, default=0, help="of the first run (%(default)s)")
    parser.add_argument("--jobs", type=harness.positive, default=4, help="runs at once")
    parser.add_argument("--timeout", type=float, default=0.5, help="darknight's (%(default)s)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(arguments.jobs) as pool:
        try:
            run_campaign(arguments, Path(folder), pool)
        except Failure as failure:
            sys.exit(f"FAILED: {failure}")


if __name__ == "__main__":
    main()
