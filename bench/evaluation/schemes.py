"""The paper's Figure 2a: each scheme's speed-up in inference over the trusted side alone."""

from typing import Any

from bench.evaluation import plots
from bench.evaluation.common import TITLES, Settings, cpu_ms, profile, spread
from bench.harness import markdown

SAMPLES = {"vgg16": 12, "mobilenet_v1": 120}
WARM_UP = 3 * 4  # the second context joins after the first batch
BASELINE = "Trusted only"
# The flags, and the paper's speed-up on VGG16.
SETTINGS = {
    BASELINE: ("--scheme trusted", 1),
    "Slalom": ("--scheme slalom --verify none", 15 / 1.3),
    "Slalom with integrity": ("--scheme slalom", 13 / 1.45),
    "DarKnight(4)": ("--scheme gaussian -k 4 --verify none", 15),
    "DarKnight(3) with integrity": ("--scheme gaussian -k 3 --verify redundancy", 13),
}


def measure(settings: Settings) -> Any:
    return {
        model: [
            {name: profile(model, flags, count, WARM_UP) for name, (flags, _) in SETTINGS.items()}
            for _ in range(settings.fewer_repeats)
        ]
        for model, count in SAMPLES.items()
    }


def speed_ups(rounds: Any, name: str) -> list[float]:
    return [cpu_ms(rows[BASELINE]) / cpu_ms(rows[name]) for rows in rounds]


def table_row(name: str, results: Any) -> dict[str, str]:
    flags, paper = SETTINGS[name]
    row = {"Setting": name, "Flags": f"`{flags.removeprefix('--scheme ')}`"}
    row["Paper, VGG16"] = f"{round(paper, 1):g}×" if paper else ""
    for model, rounds in results.items():
        row[TITLES[model]] = spread(speed_ups(rounds, name), "×") if name != BASELINE else "1×"
    return row


def render(results: Any) -> dict[str, str]:
    figure, (axes,) = plots.panels(1)
    series: dict[str, list[list[float]]] = {
        "Paper, VGG16": [[round(paper, 1)] if paper else [] for _, paper in SETTINGS.values()]
    }
    for model, rounds in results.items():
        series[TITLES[model]] = [speed_ups(rounds, name) for name in SETTINGS]
    plots.bars(axes, [name.replace(" with", "\nwith") for name in SETTINGS], series)
    axes.set(ylabel="Speed-up over the trusted side alone")
    plots.save(figure, "schemes.png")
    return {"figure-2a": markdown([table_row(name, results) for name in SETTINGS])}
