"""Measures relief through the ONNX Runtime provider, beside that of darknight's own session.

Relief is ONNX Runtime's CPU time on one thread over that of the trusted process. It is not a
wall-clock speed-up. Set PYTHONPATH=python.
"""

import argparse
import statistics
import sys
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

import darknight
from bench import harness
from bench.evaluation.common import TITLES
from bench.harness import figure, positive
from bench.reference import relative_error
from bench.turns import TOLERANCE, Timing


def seeded_inputs(session: Any, batch: int, length: int) -> dict[str, Any]:
    random = np.random.default_rng(0)
    inputs: dict[str, Any] = {}
    for port in session.get_inputs():
        shape = [batch, *(axis if isinstance(axis, int) else length for axis in port.shape[1:])]
        if port.type == "tensor(float)":
            inputs[port.name] = random.standard_normal(shape, np.float32)
        else:
            inputs[port.name] = random.integers(1, 1000 if "input" in port.name else 2, shape)
    return inputs


def measure(model: Path, arguments: argparse.Namespace) -> dict[str, str]:
    one_thread = onnxruntime.SessionOptions()
    one_thread.intra_op_num_threads = 1
    options = {"scheme": arguments.scheme, "workers": arguments.workers}
    sides = {
        "reference": onnxruntime.InferenceSession(model, one_thread),
        "native": darknight.Session(model, **options),
        "provider": darknight.InferenceSession(model, **options),
    }
    inputs = seeded_inputs(sides["reference"], arguments.batch, arguments.length)
    first = {name: side.run(None, inputs)[0] for name, side in sides.items()}
    error = relative_error(first["provider"], first["reference"])
    if not error <= TOLERANCE:
        sys.exit(f"{model}: the output differs from ONNX Runtime's by {error:.1e}")
    for side in sides.values():  # the second run of a shape still allocates
        side.run(None, inputs)
    timings = {name: Timing() for name in sides}
    for _ in range(arguments.repeats):
        for name, side in sides.items():
            timings[name].add(side.run, arguments.batch, None, inputs)
    sides["native"].close()
    reference, native, provider = (statistics.median(timings[name].cpu) for name in sides)
    return {
        "Model": TITLES.get(model.stem, model.stem),
        "ONNX Runtime CPU, ms": figure(reference * 1e3),
        "Native relief": f"{reference / native:.2f}×",
        "Provider relief": f"{reference / provider:.2f}×",
        "Provider wall, ms": figure(statistics.median(timings["provider"].wall) * 1e3),
        "Error": f"{error:.1e}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path, metavar="MODEL.onnx")
    parser.add_argument("--scheme", default="lattice", help="(%(default)s)")
    parser.add_argument("--workers", type=positive, default=1, help="(%(default)s)")
    parser.add_argument("--batch", type=positive, default=16, help="samples a run (%(default)s)")
    parser.add_argument("--length", type=positive, default=128, help="of free axes (%(default)s)")
    parser.add_argument("--repeats", type=positive, default=5, help="runs (%(default)s)")
    arguments = parser.parse_args()
    harness.print_table(
        [measure(model, arguments) for model in arguments.models],
        f"{harness.describe_machine()}. `{arguments.scheme}` with {arguments.workers} local "
        f"worker(s), median of {arguments.repeats} runs of {arguments.batch} samples. Times are "
        "for one sample and leave out the set-up.",
    )


if __name__ == "__main__":
    main()
