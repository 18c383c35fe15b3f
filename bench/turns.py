"""Times sessions in one process and in turns, so that a change of load reaches them all."""

import itertools
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import darknight
from bench.reference import Reference, relative_error

COMPARED_SAMPLES = 4
TOLERANCE = 1e-2
WARM_UP_RUNS = 2  # the second context may not join before the second


@dataclass
class Timing:
    """Seconds for one sample, in each turn."""

    cpu: list[float] = field(default_factory=list)
    wall: list[float] = field(default_factory=list)

    def add(self, run: Callable[..., Any], samples: int, *arguments: object) -> Any:
        cpu, wall = time.process_time(), time.perf_counter()
        result = run(*arguments)
        self.cpu.append((time.process_time() - cpu) / samples)
        self.wall.append((time.perf_counter() - wall) / samples)
        return result


@dataclass(frozen=True)
class Entrant:
    options: Mapping[str, Any]
    samples: int


def beside_onnxruntime(model: Path, entrants: Mapping[str, Entrant], turns: int) -> dict[str, Any]:
    """For each entrant: its times, those of ONNX Runtime around them, and its last report.

    The first runs also map the session's memory, so they come before the `turns` that count.
    """
    reference = Reference(model)
    most = max(entrant.samples for entrant in entrants.values())
    samples = np.random.default_rng(0).standard_normal([most, *reference.sample_shape], np.float32)
    expected = reference.run(samples[:COMPARED_SAMPLES])
    timings = {name: Timing() for name in entrants}
    theirs = []
    with ExitStack() as stack:
        sessions = {
            name: stack.enter_context(darknight.Session(model, **entrant.options))
            for name, entrant in entrants.items()
        }
        for turn in range(WARM_UP_RUNS + turns):
            for name, session in sessions.items():
                count = entrants[name].samples
                feed = {session.get_inputs()[0].name: samples[:count]}
                output = timings[name].add(session.run, count, None, feed)[0]
                error = relative_error(output[:COMPARED_SAMPLES], expected[:count])
                if not error <= TOLERANCE:
                    sys.exit(f"{model}, {name}: the output is {error:.1e} from ONNX Runtime's")
            if turn + 1 >= WARM_UP_RUNS:
                theirs.append(reference.cpu_seconds_per_sample(samples))
        reports = {name: session.report() for name, session in sessions.items()}
    around = [(before + after) / 2 for before, after in itertools.pairwise(theirs)]
    return {
        name: {
            "onnxruntime": around,
            "first_cpu": statistics.mean(timing.cpu[:WARM_UP_RUNS]),
            "cpu": timing.cpu[WARM_UP_RUNS:],
            "wall": timing.wall[WARM_UP_RUNS:],
            "samples": entrants[name].samples,
            "report": reports[name],
        }
        for name, timing in timings.items()
    }


def reliefs(result: Any) -> list[float]:
    return [
        theirs / ours for theirs, ours in zip(result["onnxruntime"], result["cpu"], strict=True)
    ]
