"""Relief in training, and the paper's Table 3, Figure 4 and Table 4."""

import statistics
from typing import Any

import numpy as np

from bench.evaluation import plots, pytorch
from bench.evaluation.common import (
    TITLES,
    Settings,
    cpu_ms,
    median,
    model_path,
    profile,
    spread,
    verdict,
    wall_ms,
)
from bench.harness import figure, markdown
from bench.reference import Reference

BATCH = 32
TARGETS = {"vgg16": 8, "resnet152": 3, "mobilenet_v2": 1}
PASSES = ("Forward", "Backward", "Both")
PAPER_SPEED_UPS = {"vgg16": 10, "resnet152": 4.7, "mobilenet_v2": 2.5}
# The share of time in linear operations, in each pass: its baseline's, and DarKnight's.
PAPER_LINEAR_SHARES = {
    "vgg16": [(0.90, 0.13), (0.81, 0.20), (0.84, 0.16)],
    "resnet152": [(0.62, 0.13), (0.60, 0.15), (0.61, 0.15)],
    "mobilenet_v2": [(0.50, 0.23), (0.66, 0.17), (0.62, 0.19)],
}
PAPER_OPEN_SPEED_UPS = {"Forward": 119.03, "Backward": 124.56}


def train(model: str, flags: str, steps: int) -> Any:
    return profile(model, f"--train {BATCH} {flags}", steps * BATCH, BATCH)


def measure_model(model: str, steps: int) -> Any:
    reference = Reference(model_path(model))
    samples = np.random.default_rng(0).standard_normal([4, *reference.sample_shape], np.float32)
    before = [reference.cpu_seconds_per_sample(samples) for _ in range(2)]
    results = {"exact": train(model, "--scheme exact --weights public -k 4", steps)}
    after = [reference.cpu_seconds_per_sample(samples) for _ in range(2)]
    results["onnxruntime"] = statistics.median(before + after)
    results["pytorch"] = pytorch.training_seconds(model)
    results["trusted"] = train(model, "--scheme trusted", 1)
    if model == "vgg16":
        results["open"] = train(model, "--scheme open --accept-leak --verify none", 1)
    return results


def measure(settings: Settings) -> Any:
    return {model: measure_model(model, settings.repeats) for model in settings.among(TARGETS)}


def relief_row(model: str, runs: Any) -> dict[str, str]:
    exact = runs["exact"]
    baseline = min(3 * runs["onnxruntime"], runs["pytorch"])
    steps = [seconds / BATCH for seconds in exact["step_cpu_seconds"]]
    reliefs = [baseline / step for step in steps]
    return {
        "Model": TITLES[model],
        "PyTorch, ms": figure(1e3 * runs["pytorch"]),
        "3 × ONNX Runtime, ms": figure(3e3 * runs["onnxruntime"]),
        "Trusted CPU, ms": median(1e3 * step for step in steps),
        "Relief": spread(reliefs, "×"),
        "Target": verdict(reliefs, TARGETS[model]),
        "First step, ms": figure(1e3 * exact["first_step_cpu_seconds"] / BATCH),
        "Wall, ms": figure(wall_ms(exact)),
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


def render(results: Any) -> dict[str, str]:
    draw(results)
    shares = [
        linear_share_row(model, results[model], i) for model in results for i in range(len(PASSES))
    ]
    return {
        "training": markdown([relief_row(*each) for each in results.items()]),
        "table-3": markdown(shares),
        "figure-4": markdown([speed_up_row(*each) for each in results.items()]),
        "table-4": markdown([open_row(results["vgg16"], name) for name in PAPER_OPEN_SPEED_UPS]),
    }
