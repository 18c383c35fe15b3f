"""The paper's Figure 2b: VGG16's time by operation, as the virtual batch grows."""

import statistics
from typing import Any

from bench.evaluation import plots
from bench.evaluation.common import Settings, cpu_ms, median, profile, spread
from bench.harness import markdown

SIZES = (1, 2, 4, 8)
BUDGETS = {"No limit": "", "128 MB": "--trusted-memory 128M"}
LEAST_SAMPLES = 4


def run(k: int, budget: str) -> Any:
    flags = f"--scheme gaussian --verify none -k {k} {budget}"
    count = -(-LEAST_SAMPLES // k) * k
    return profile("vgg16", flags, count, 2 * k, refusable="of trusted memory")


def measure(settings: Settings) -> Any:
    results: Any = {title: {str(k): [] for k in SIZES} for title in BUDGETS}
    for _ in range(settings.fewer_repeats):
        for k in SIZES:
            for title, budget in BUDGETS.items():
                if row := run(k, budget):
                    results[title][str(k)].append(row)
    return results


def table_row(k: str, results: Any) -> dict[str, str]:
    rows = results["No limit"][k]
    cells = {"K": k}
    cells["Trusted, ms"] = median(map(cpu_ms, rows))
    for title, by_size in results.items():
        alone = statistics.median(map(cpu_ms, by_size["1"]))
        gains = [alone / cpu_ms(row) for row in by_size[k]]
        cells[f"Over K = 1: {title.lower().replace('mb', 'MB')}"] = (
            spread(gains, "×") if gains else "Refused"
        )
    return cells


def render(results: Any) -> dict[str, str]:
    figure, panels = plots.panels(len(results), share_y=True)
    for axes, (title, by_size) in zip(panels, results.items(), strict=True):
        plots.phase_stacks(axes, by_size)
        axes.set(title=title, xlabel="K")
    panels[0].set(ylabel="Trusted CPU time for an image, ms")
    plots.save(figure, "batches.png")
    return {"figure-2b": markdown([table_row(str(k), results) for k in SIZES])}
