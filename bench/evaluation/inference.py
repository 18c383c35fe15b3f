"""Relief in inference with one worker and with five, and the speed of our own baseline."""

import statistics
from typing import Any

from bench.evaluation import plots
from bench.evaluation.common import TITLES, Settings, median, model_path, spread
from bench.harness import figure, markdown
from bench.turns import Entrant, beside_onnxruntime, reliefs

# How many times a run takes two batches, one for each context.
MODELS = {"vgg16": 1, "resnet152": 1, "resnet50": 1, "vit": 1, "mobilenet_v2": 4}
ENTRANTS = {
    "lattice": Entrant({"scheme": "lattice", "workers": 1}, 20),
    "exact": Entrant({"scheme": "exact", "k": 4}, 16),
    "trusted": Entrant({"scheme": "trusted"}, 4),
}


def measure(settings: Settings) -> Any:
    return {
        model: beside_onnxruntime(
            model_path(model),
            {name: Entrant(e.options, e.samples * MODELS[model]) for name, e in ENTRANTS.items()},
            settings.repeats,
        )
        for model in settings.among(MODELS)
    }


def milliseconds(seconds: list[float]) -> list[float]:
    return [1e3 * value for value in seconds]


def relief_row(model: str, result: Any) -> dict[str, str]:
    report = result["report"]
    return {
        "Model": TITLES[model],
        "ONNX Runtime, ms": median(milliseconds(result["onnxruntime"])),
        "Trusted, ms": median(milliseconds(result["cpu"])),
        "Relief": spread(reliefs(result), "×"),
        "Cold": f"{figure(statistics.median(result['onnxruntime']) / result['first_cpu'])}×",
        "Wall, ms": median(milliseconds(result["wall"])),
        "Set-up, s": f"{report['setup_wall_seconds']:.1f}",
        "Offloaded": f"{report['offloaded_flop_share']:.0%}",
    }


def draw(results: Any) -> None:
    def times(scheme: str, key: str = "cpu") -> list[list[float]]:
        return [milliseconds(result[scheme][key]) for result in results.values()]

    drawing, (axes,) = plots.panels(1)
    series = {
        "ONNX Runtime": times("trusted", "onnxruntime"),
        "trusted, no worker": times("trusted"),
        "lattice, one worker": times("lattice"),
        "exact, five workers": times("exact"),
    }
    plots.bars(axes, [TITLES[model] for model in results], series)
    axes.set(yscale="log", ylabel="Trusted CPU time for an image, ms")
    plots.save(drawing, "inference.png")


def render(results: Any) -> dict[str, str]:
    draw(results)
    return {
        scheme: markdown([relief_row(model, result[scheme]) for model, result in results.items()])
        for scheme in ("lattice", "exact")
    }
