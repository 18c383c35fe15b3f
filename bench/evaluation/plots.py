"""The two kinds of plot in the docs."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bench import harness
from bench.evaluation.common import DOCS, cpu_ms

PHASES = {
    "Blinding": ["blinding"],
    "Unblinding": ["unblinding"],
    "Checking": ["checking"],
    "Non-linear": ["non_linear"],
    "Own products": ["products"],
    "Weights and messages": ["weights", "messages"],
}


def panels(count: int, share_y: bool = False) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots(1, count, sharey=share_y, squeeze=False)[0]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, name: str) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    style = {"ncols": len(labels), "frameon": False, "fontsize": 9, "columnspacing": 1.2}
    figure.legend(handles, labels, loc="outside lower center", **style)
    figure.savefig(DOCS / name, dpi=90, metadata={"Software": None})


def bars(axes: Any, groups: Sequence[str], series: Mapping[str, Sequence[Sequence[float]]]) -> None:
    """A bar is the median of its values, with their range. A bar without values is left out."""
    width = 0.8 / len(series)
    for index, (label, columns) in enumerate(series.items()):
        places = [at + (index + 0.5) * width - 0.4 for at, values in enumerate(columns) if values]
        ends = np.array([np.percentile(values, [0, 50, 100]) for values in columns if values])
        low, middle, high = ends.reshape(-1, 3).T
        drawn = axes.bar(places, middle, width, yerr=[middle - low, high - middle], label=label)
        axes.bar_label(drawn, fmt=harness.figure, fontsize=8)
    axes.set_xticks(range(len(groups)), groups)


def phase_stacks(axes: Any, runs: Mapping[str, Sequence[Any]]) -> None:
    """One stack of median CPU times for each list of rows of `darknight bench`."""
    bottoms = np.zeros(len(runs))
    for label, phases in PHASES.items():
        heights = [
            statistics.median(cpu_ms(row, *phases) for row in rows) if rows else 0
            for rows in runs.values()
        ]
        axes.bar(list(runs), heights, bottom=bottoms, label=label)
        bottoms += heights
