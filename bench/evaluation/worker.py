"""A CPU worker's time for one share of exact, beside oneDNN's float32."""

import json
import subprocess
from typing import Any

from bench.evaluation.common import TITLES, Settings, median, spread
from bench.harness import BIN_DIR, markdown


def measure(_: Settings) -> Any:
    return json.loads(subprocess.check_output([BIN_DIR / "bench-worker"]))


def table_row(model: str, times: Any, method: str) -> dict[str, str]:
    def over_float(key: str) -> list[float]:
        return [ours / theirs for ours, theirs in zip(times[key], times["float32"], strict=True)]

    return {
        "Convolutions of": TITLES[model],
        "oneDNN float32, ms": median(1e3 * seconds for seconds in times["float32"]),
        f"A share in {method}, over that": spread(over_float("modular"), "×"),
    }


def render(results: Any) -> dict[str, str]:
    models = [name for name in results if name in TITLES]
    return {"worker": markdown([table_row(m, results[m], results["method"]) for m in models])}
