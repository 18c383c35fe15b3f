"""About a hundred faults in one run under `lattice`: in its cache, its tables and its results.

A worker that lied is never used again, so darknight is given one worker's address many times. The
worker counts products over all its links, so its drill can say what becomes of each.
"""

import json
import random
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bench import harness
from bench.recordings import Shares, read_requests, same_noise
from bench.reference import relative_error
from bench.small_job import HANG_SECONDS, Chain, Job
from bench.workers import listening_worker, make_key

LAYERS = 12
SAMPLES = 64
RESULT_FAULTS = 64
HEADER_BYTES = 64
DAMAGES = ["flipped", "cut", "foreign"]
RESULT_DRILLS = ["change", "replay", "garbage", "flicker", "nonsense"]
FLAGS = ["--scheme", "lattice", "--offload", "all", "-k", "4"]


class Failure(Exception):
    pass


def count_same_pads(requests: list[Shares]) -> int:
    """All layers have the same public polynomials, so a secret that served twice gives two
    requests the same first pads."""
    starts = np.stack([request.ravel()[:16] for request in requests])
    return int(np.triu(same_noise(starts), 1).sum())


class Target:
    """A model whose layers all have one shape, and what a run of it without faults is like."""

    def __init__(self, folder: Path, dense: bool) -> None:
        folder.mkdir()
        chain = Chain(16) if dense else Chain(4, 4, 4)
        for _ in range(LAYERS):
            (chain.dense(16, 16) if dense else chain.conv(4, 4)).then("Tanh")
        self.job = Job(folder, chain, SAMPLES)
        self.cache = folder / "cache"
        self.owner = make_key(harness.BIN_DIR, folder / "owner")
        # A convolution's table leaves some outputs out, where a change would do nothing.
        self.table_drills = ["garbage", "nonsense", *["change"] * dense]
        cold, warm = (self._record(folder / name) for name in ("cold", "warm"))
        self.table_calls = (len(cold) - len(warm)) // LAYERS
        self.result_calls = len(warm)
        if not count_same_pads(cold[: LAYERS * self.table_calls]):
            raise Failure("the detector misses that every table is asked for with the same pads")

    def _record(self, seen: Path) -> list[Shares]:
        flags = [*FLAGS, "--workers", "1", "--cache", str(self.cache), "--record", str(seen)]
        harness.infer(self.job.model, [self.job.inputs], flags)
        return read_requests(seen, 0)


@dataclass(frozen=True)
class Barrage:
    seed: int
    link_dir: bool
    damages: list[str]  # each of another table
    drills: list[tuple[str, str, int]]  # "table" or "result", the kind, and the call
    table_calls: int

    def faults(self) -> list[tuple[str, str]]:
        return [("cache", kind) for kind in self.damages] + [drill[:2] for drill in self.drills]


def plan_barrage(seed: int, target: Target, link_dir: bool) -> Barrage:
    draw = random.Random(seed)
    damages = draw.choices(DAMAGES, k=draw.randint(LAYERS // 2, LAYERS))
    drills, calls = [], 0
    for _ in damages:
        for kind in draw.choices(target.table_drills, k=draw.randint(0, 3)):
            strike = calls + draw.randint(1, target.table_calls)
            drills.append(("table", kind, strike))
            # A table is checked once it is whole.
            calls = strike if kind == "nonsense" else calls + target.table_calls
        calls += target.table_calls
    strike = calls
    for kind in draw.choices(RESULT_DRILLS, k=RESULT_FAULTS):
        # Three flickers in a row could end the run, as nobody need be named for them.
        strike += draw.randint(1 + (kind == "flicker"), target.result_calls // RESULT_FAULTS)
        drills.append(("result", kind, strike))
    return Barrage(seed, link_dir, damages, drills, calls)


def damage_cache(barrage: Barrage, tables: dict[str, bytes], cache: Path) -> None:
    draw = random.Random(barrage.seed)
    names = draw.sample(sorted(tables), len(tables))
    for index, kind in enumerate(barrage.damages):
        content = bytearray(tables[names[index]])
        if kind == "flipped":
            content[draw.randrange(len(content))] ^= 1 << draw.randrange(8)
        elif kind == "cut":
            del content[draw.randrange(len(content)) :]
        else:
            content[HEADER_BYTES:] = tables[names[index - 1]][HEADER_BYTES:]
        (cache / names[index]).write_bytes(content)


def read_tables(cache: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in cache.glob("*.table")}


def check_faults(barrage: Barrage, report: Any) -> None:
    """A flicker may be read whole while it is right, or be right again when the blame is laid."""

    def planned(stage: str, kind: str) -> str:
        word = "lost" if kind == "nonsense" else stage
        return f"(?:{word} )" + "?" * (kind == "flicker")

    def reported(fault: Any) -> str:
        stage = "table" if "table" in fault["reason"] else "result"
        return f"{stage if fault['kind'] == 'wrong' else 'lost'} "

    pattern = "".join(planned(stage, kind) for stage, kind, _ in barrage.drills)
    if not re.fullmatch(pattern, "".join(map(reported, report["faults"]))):
        raise Failure(f"other faults than planned: {report['faults']}")
    if report["lattice"]["tables_computed"] != len(barrage.damages):
        raise Failure("a damaged table was used, or a sound one was not")
    if {worker["link"] for worker in report["workers"]} != {
        "link-dir" if barrage.link_dir else "tls"
    }:
        raise Failure("the shares took another link than planned")


def run_barrage(barrage: Barrage, target: Target, folder: Path) -> None:
    link = ["--link-dir", str(folder)] if barrage.link_dir else []
    drill = ",".join(f"{kind}:{call}" for _, kind, call in barrage.drills)
    options = ["--threads", "1", "--drill", drill, "--record", str(folder / "worker-0"), *link]
    key = make_key(harness.BIN_DIR, folder / "worker")
    with listening_worker(harness.BIN_DIR, key, target.owner.public, *options) as worker:
        command: list[Any] = [harness.BIN_DIR / "darknight", "infer", target.job.model]
        command += [target.job.inputs, *FLAGS, *link, "--key", target.owner.private]
        command += [
            "--trust",
            key.public,
            *["--worker", worker.address] * (len(barrage.drills) + 1),
        ]
        # Recording also keeps the products in order.
        command += "--record seen --cache cache -o output.npy --report report.json".split()
        done = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, timeout=HANG_SECONDS, check=False
        )
    if done.returncode or "runtime error:" in done.stderr or "or foreign" not in done.stderr:
        raise Failure(f"exit status {done.returncode}:\n{done.stderr}")


def check_barrage(barrage: Barrage, target: Target) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cache = shutil.copytree(target.cache, folder / "cache")
        tables = read_tables(cache)
        damage_cache(barrage, tables, cache)
        run_barrage(barrage, target, folder)
        check_faults(barrage, json.loads((folder / "report.json").read_text(encoding="utf-8")))
        if not max(map(relative_error, np.load(folder / "output.npy"), target.job.expected)) < 1e-2:
            raise Failure("the output is wrong")
        if read_tables(cache) != tables:
            raise Failure("the cache does not hold the right tables again")
        requests = read_requests(folder, 0)
        if len(requests) < barrage.drills[-1][2]:
            raise Failure("the run ended before the last fault")
        if count_same_pads(requests[barrage.table_calls :]):
            raise Failure("a secret served twice")


def play_barrage(barrage: Barrage, target: Target) -> None:
    try:
        check_barrage(barrage, target)
    except Exception as error:
        raise Failure(f"{barrage}: {error}") from error
