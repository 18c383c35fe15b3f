"""Measures relief: ONNX Runtime's CPU time on one thread over that of the trusted process.

Relief is the most that any accelerator could speed a user up. It is not a wall-clock speed-up.
"""

from pathlib import Path

from bench import harness
from bench.harness import Trial, figure


def table_row(model: Path, trials: list[Trial]) -> dict[str, str]:
    median = harness.median_trial(trials)
    return {
        "Model": model.stem,
        "ONNX Runtime CPU, ms": figure(median.reference_cpu * 1e3),
        "Trusted CPU, ms": figure(median.trusted_cpu * 1e3),
        "Relief (range)": harness.format_relief(trials),
        "Wall, ms": figure(median.wall * 1e3),
        "Set-up wall, s": f"{median.setup_wall:.2f}",
        "Set-up CPU, s": f"{median.setup_cpu:.2f}",
        "Offloaded": f"{median.offloaded_share:.1%}",
        "Error": f"{median.error:.1e}",
    }


def main() -> None:
    arguments, flags = harness.parse_arguments(harness.timing_parser(__doc__))
    rows = [table_row(m, harness.run_trials(m, arguments, flags)) for m in arguments.models]
    harness.print_table(
        rows,
        f"{harness.describe_timing(arguments, flags)} Times in ms are for one image and leave out "
        "the set-up. The error is the relative L2 distance from ONNX Runtime's output.",
    )


if __name__ == "__main__":
    main()
