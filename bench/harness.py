"""What the benchmarks share: running darknight, timing it beside ONNX Runtime, and tables."""

import argparse
import json
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bench.reference import Floats, Reference, relative_error

BIN_DIR = Path(os.environ.get("DK_BIN_DIR", Path(__file__).parents[1] / "build" / "bin"))
COMPARED_SAMPLES = 8


def parse_arguments(
    parser: argparse.ArgumentParser, command: str = "infer"
) -> tuple[argparse.Namespace, list[str]]:
    """Returns the script's own arguments, and those after `--`."""
    parser.epilog = f"Arguments after -- go to darknight {command}. DK_BIN_DIR names its folder."
    words = sys.argv[1:]
    split = words.index("--") if "--" in words else len(words)
    return parser.parse_args(words[:split]), words[split + 1 :]


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def timing_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("models", nargs="+", type=Path, metavar="MODEL.onnx")
    parser.add_argument("-k", type=positive, default=4, help="virtual batch (%(default)s)")
    parser.add_argument("--samples", type=positive, default=64, help="in a run (%(default)s)")
    parser.add_argument("--repeats", type=positive, default=5, help="runs (%(default)s)")
    parser.add_argument(
        "--tolerance", type=float, default=5e-3, help="largest relative L2 error (%(default)s)"
    )
    return parser


def darknight(command: str, *words: str | Path, refusable: str = "") -> Any:
    """Returns the report, or None if the command failed with `refusable` in its message."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.json")
        result = subprocess.run(
            [BIN_DIR / "darknight", command, *words, "--report", report],
            capture_output=True,
            text=True,
            check=False,
        )
        if result.returncode == 0:
            return json.loads(report.read_text(encoding="utf-8"))
    if refusable and refusable in result.stderr:
        return None
    sys.exit(f"darknight ended with status {result.returncode}:\n{result.stderr}")


def infer(model: Path, inputs: Sequence[Path], flags: Sequence[str]) -> tuple[Floats, Any]:
    """Returns darknight's output and its report."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "output.npy")
        report = darknight("infer", model, *inputs, "-o", output, *flags)
        return np.load(output), report


@dataclass(frozen=True)
class Trial:
    """One run of each side. Times are in seconds; all but the set-up is for one sample."""

    reference_cpu: float
    trusted_cpu: float
    wall: float
    bytes_sent: float
    bytes_received: float
    setup_wall: float
    setup_cpu: float
    offloaded_share: float
    error: float

    @property
    def relief(self) -> float:
        return self.reference_cpu / self.trusted_cpu


class Contest:
    """One model and seeded inputs, for darknight beside ONNX Runtime."""

    def __init__(self, model: Path, count: int) -> None:
        self._model, self.reference = model, Reference(model)
        shape = [count, *self.reference.sample_shape]
        self.samples = np.random.default_rng(0).standard_normal(shape, np.float32)
        self._expected = self.reference.run(self.samples[:COMPARED_SAMPLES])
        self._last_reference = self.reference.cpu_seconds_per_sample(self.samples)

    def trial(self, flags: Sequence[str], tolerance: float, count: int | None = None) -> Trial:
        """Times ONNX Runtime just before and after, so that a change of load reaches both."""
        with tempfile.NamedTemporaryFile(suffix=".npy") as inputs:
            np.save(inputs.name, self.samples[:count])
            output, report = infer(self._model, [Path(inputs.name)], flags)
        error = relative_error(output[:COMPARED_SAMPLES], self._expected[: len(output)])
        if not error <= tolerance:
            sys.exit(f"{self._model}: the output differs from ONNX Runtime's by {error:.1e}")
        before = self._last_reference
        self._last_reference = self.reference.cpu_seconds_per_sample(self.samples)
        return Trial(
            reference_cpu=(before + self._last_reference) / 2,
            trusted_cpu=report["trusted_cpu_seconds"] / len(output),
            wall=report["wall_seconds"] / len(output),
            bytes_sent=report["bytes_to_workers"] / len(output),
            bytes_received=report["bytes_from_workers"] / len(output),
            setup_wall=report["setup_wall_seconds"],
            setup_cpu=report["setup_cpu_seconds"],
            offloaded_share=report["offloaded_flop_share"],
            error=error,
        )


def run_trials(model: Path, arguments: argparse.Namespace, flags: Sequence[str]) -> list[Trial]:
    contest = Contest(model, arguments.samples)
    options = ["-k", str(arguments.k), *flags]
    return [contest.trial(options, arguments.tolerance) for _ in range(arguments.repeats)]


def median_trial(trials: Sequence[Trial]) -> Trial:
    """Takes the median of each figure on its own."""
    return Trial(*map(statistics.median, zip(*(vars(t).values() for t in trials), strict=True)))


def figure(value: float) -> str:
    """Three significant digits, with no exponent."""
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def format_relief(trials: Sequence[Trial]) -> str:
    values = [trial.relief for trial in trials]
    return f"{statistics.median(values):.2f}× ({min(values):.2f} to {max(values):.2f})"


def describe_machine() -> str:
    cpu = Path("/proc/cpuinfo").read_text(encoding="utf-8")
    name = re.search(r"model name\s*: (.*)", cpu)
    features = [word for word in ("avx2", "avx512f", "avx512_vnni", "avx_vnni") if word in cpu]
    cores = f"{len(os.sched_getaffinity(0))} cores"
    # A virtual machine's name often leaves out the generation.
    model = re.search(r"cpu family\s*: (\d+)\nmodel\s*: (\d+)", cpu)
    generation = f" (family {model[1]}, model {model[2]})" if model else ""
    return ", ".join([(name[1] if name else platform.machine()) + generation, cores, *features])


def describe_timing(arguments: argparse.Namespace, flags: Sequence[str]) -> str:
    return (
        f"{describe_machine()}. "
        f"`darknight infer {' '.join(['-k', str(arguments.k), *flags])}`, "
        f"median of {arguments.repeats} runs of {arguments.samples} images."
    )


def markdown(rows: Sequence[dict[str, str]]) -> str:
    """The keys are the column titles."""
    lines = [f"| {' | '.join(cells)} |" for cells in (rows[0], *(row.values() for row in rows))]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])


def print_table(rows: Sequence[dict[str, str]], caption: str) -> None:
    print(f"{markdown(rows)}\n\n{caption}")
