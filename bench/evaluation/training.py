"""Relief in training, and the paper's Table 3, Figure 4 and Table 4."""

import statistics
import subprocess
from typing import Any

import numpy as np

from bench.evaluation import plots
from bench.evaluation.common import (
    ROOT,
    TITLES,
    Settings,
    cpu_ms,
    median,
    model_path,
    profile,
    spread,
    wall_ms,
)
from bench.evaluation.scripts import CURRENT_PYTHON
from bench.harness import figure, markdown
from bench.reference import Reference

BATCH = 32
MODELS = ("vgg16", "resnet152", "mobilenet_v2")
# The rows of the table of relief, and the runs that only the paper's tables need.
SETTINGS = {
    "lattice": "`lattice`, public weights",
    "exact": "`exact`, public weights",
    "hidden": "`exact`, hidden weights",
}
FLAGS = {
    "lattice": "--scheme lattice --weights public --workers 1",
    "exact": "--scheme exact --weights public -k 4",
    "hidden": "--scheme exact --weights hidden",
    "trusted": "--scheme trusted",
    "open": "--scheme open --accept-leak --verify none",
}
ONLY_VGG16 = ("lattice", "open")
# A smaller batch would change the figures, so the short form leaves out the slowest runs.
SHORT_RUNS = {"vgg16": ["lattice", "exact"], "mobilenet_v2": ["exact", "hidden"]}
PASSES = ("Forward", "Backward", "Both")
PAPER_SPEED_UPS = {"vgg16": 10, "resnet152": 4.7, "mobilenet_v2": 2.5}
# The share of time in linear operations, in each pass: its baseline's, and DarKnight's.
PAPER_LINEAR_SHARES = {
    "vgg16": [(0.90, 0.13), (0.81, 0.20), (0.84, 0.16)],
    "resnet152": [(0.62, 0.13), (0.60, 0.15), (0.61, 0.15)],
    "mobilenet_v2": [(0.50, 0.23), (0.66, 0.17), (0.62, 0.19)],
}
PAPER_OPEN_SPEED_UPS = {"Forward": 119.03, "Backward": 124.56}


def pytorch_seconds(model: str) -> float:
    command = [CURRENT_PYTHON, "-m", "bench.evaluation.pytorch", model, str(BATCH)]
    return float(subprocess.check_output(command, cwd=ROOT, text=True))


def runs_of(model: str, settings: Settings) -> dict[str, int]:
    """The timed steps of each. A model that is asked for by name gets all its rows."""
    names = [name for name in FLAGS if model == "vgg16" or name not in ONLY_VGG16]
    if settings.short and not settings.models:
        names = SHORT_RUNS.get(model, [])
    steps = settings.fewer_repeats
    return {name: steps if name in ("lattice", "exact") else 1 for name in names}


def measure_model(model: str, runs: dict[str, int]) -> Any:
    reference = Reference(model_path(model))
    samples = np.random.default_rng(0).standard_normal([4, *reference.sample_shape], np.float32)
    times = [reference.cpu_seconds_per_sample(samples)]
    results = {"pytorch": pytorch_seconds(model)}
    for name, steps in runs.items():
        results[name] = profile(model, f"--train {BATCH} {FLAGS[name]}", steps * BATCH, BATCH)
        times.append(reference.cpu_seconds_per_sample(samples))
    return results | {"onnxruntime": statistics.median(times)}


def measure(settings: Settings) -> Any:
    runs = {model: runs_of(model, settings) for model in settings.among(MODELS)}
    return {model: measure_model(model, runs[model]) for model in runs if runs[model]}


def relief_row(model: str, runs: Any, setting: str) -> dict[str, str]:
    run = runs[setting]
    baseline = min(3 * runs["onnxruntime"], runs["pytorch"])
    steps = [seconds / BATCH for seconds in run["step_cpu_seconds"]]
    return {
        "Model": TITLES[model],
        "Setting": SETTINGS[setting],
        "Workers": str(len(run["workers"])),
        "PyTorch, ms": figure(1e3 * runs["pytorch"]),
        "3 × ONNX Runtime, ms": figure(3e3 * runs["onnxruntime"]),
        "Trusted CPU, ms": median(1e3 * step for step in steps),
        "Relief": spread((baseline / step for step in steps), "×"),
        "Wall, ms": figure(wall_ms(run)),
    }


def in_pass(row: Any, name: str) -> dict[str, float]:
    """Seconds for one sample: of the CPU, of that in products, and of the wall."""

    def times(cpu: float, shares: Any, wall: float) -> Any:
        return np.array([cpu, cpu * shares["products"], wall]) / row["timed_samples"]

    both = times(row["sampled_seconds"], row["cpu_shares"], row["timed_wall_seconds"])
    part = row["backward"]
    backward = times(part["cpu_seconds"], part["cpu_shares"], part["wall_seconds"])
    chosen = {"Forward": both - backward, "Backward": backward, "Both": both}[name]
    return dict(zip(("cpu", "products", "wall"), chosen, strict=True))


def linear_share_row(model: str, runs: Any, index: int) -> dict[str, str]:
    trusted, exact = (in_pass(runs[scheme], PASSES[index]) for scheme in ("trusted", "exact"))
    baseline, darknight = PAPER_LINEAR_SHARES[model][index]
    return {
        "Model": TITLES[model] if index == 0 else "",
        "Pass": PASSES[index],
        "Paper's baseline": f"{baseline:.2f}",
        "`trusted`": f"{trusted['products'] / trusted['cpu']:.2f}",
        "Paper's DarKnight": f"{darknight:.2f}",
        "`exact`, of CPU time": f"{exact['products'] / exact['cpu']:.2f}",
        "`exact`, of wall time": f"{1 - (exact['cpu'] - exact['products']) / exact['wall']:.2f}",
    }


def speed_up_row(model: str, runs: Any) -> dict[str, str]:
    trusted, exact = runs["trusted"], runs["exact"]
    steps = [1e3 * seconds / BATCH for seconds in exact["step_cpu_seconds"]]
    return {
        "Model": TITLES[model],
        "`trusted`, ms": figure(cpu_ms(trusted)),
        "`exact`, ms": median(steps),
        "Ratio": spread((cpu_ms(trusted) / step for step in steps), "×"),
        "Paper's speed-up": f"{PAPER_SPEED_UPS[model]}×",
        "Ratio of wall times": f"{figure(wall_ms(trusted) / wall_ms(exact))}×",
    }


def open_row(runs: Any, name: str) -> dict[str, str]:
    trusted, bare, exact = (in_pass(runs[scheme], name) for scheme in ("trusted", "open", "exact"))
    return {
        "Pass": name,
        "`trusted` over `open`": f"{figure(trusted['cpu'] / bare['cpu'])}×",
        "Paper's SGX over GPU": f"{PAPER_OPEN_SPEED_UPS[name]:.0f}×",
        "`exact` over `open`": f"{figure(exact['cpu'] / bare['cpu'])}×",
    }


def draw(results: Any) -> None:
    picture, panels = plots.panels(len(results))
    for axes, (model, runs) in zip(panels, results.items(), strict=True):
        plots.phase_stacks(axes, {s: [runs[s]] for s in ("trusted", "exact", "open") if s in runs})
        axes.set(title=TITLES[model])
    panels[0].set(ylabel="Trusted CPU time for an image, ms")
    plots.save(picture, "training.png")


def render_paper(results: Any) -> dict[str, str]:
    draw(results)
    shares = [
        linear_share_row(model, results[model], i) for model in results for i in range(len(PASSES))
    ]
    blocks = {
        "table-3": markdown(shares),
        "figure-4": markdown([speed_up_row(*each) for each in results.items()]),
    }
    if "vgg16" in results:
        rows = [open_row(results["vgg16"], name) for name in PAPER_OPEN_SPEED_UPS]
        blocks["table-4"] = markdown(rows)
    return blocks


def render(results: Any) -> dict[str, str]:
    rows = [
        relief_row(model, results[model], setting)
        for setting in SETTINGS
        for model in MODELS
        if setting in results.get(model, {})
    ]
    whole = {model: results[model] for model in MODELS if "trusted" in results.get(model, {})}
    return {"training": markdown(rows)} | (render_paper(whole) if whole else {})
