"""Relief in inference, and the speed of our own baseline."""

from typing import Any

from bench.evaluation import plots, pytorch
from bench.evaluation.common import TITLES, Settings, median, model_path, spread, verdict
from bench.harness import Contest, Trial, markdown

# Images in a run of exact, and the target for its relief.
MODELS = {
    "vgg16": (96, 14),
    "resnet152": (64, 5),
    "resnet50": (96, 4),
    "vit": (48, 5),
    "mobilenet_v2": (384, 1),
}
TRUSTED_TARGETS = {"vgg16": 1.15, "resnet50": 1.15}
TOLERANCE = 5e-3


def measure(settings: Settings) -> Any:
    results = {}
    for model in settings.among(MODELS):
        count, _ = MODELS[model]
        contest = Contest(model_path(model), count)
        results[model] = [
            {
                "exact": vars(contest.trial(["-k", "4"], TOLERANCE)),
                "trusted": vars(contest.trial(["--scheme", "trusted"], TOLERANCE, count // 4)),
                "pytorch": pytorch.inference_seconds(model),
            }
            for _ in range(settings.repeats)
        ]
    return results


def trials_of(runs: Any, scheme: str) -> list[Trial]:
    return [Trial(**run[scheme]) for run in runs]


def relief_row(model: str, runs: Any) -> dict[str, str]:
    trials = trials_of(runs, "exact")
    return {
        "Model": TITLES[model],
        "Images a run": str(MODELS[model][0]),
        "ONNX Runtime, ms": median(1e3 * trial.reference_cpu for trial in trials),
        "Trusted CPU, ms": median(1e3 * trial.trusted_cpu for trial in trials),
        "Relief": spread((trial.relief for trial in trials), "×"),
        "Target": verdict((trial.relief for trial in trials), MODELS[model][1]),
        "Wall, ms": median(1e3 * trial.wall for trial in trials),
        "Offloaded": f"{trials[0].offloaded_share:.1%}",
    }


def baseline_row(model: str, runs: Any) -> dict[str, str]:
    trials = trials_of(runs, "trusted")
    ratios = [1 / trial.relief for trial in trials]
    target = TRUSTED_TARGETS.get(model)
    return {
        "Model": TITLES[model],
        "PyTorch, ms": median(1e3 * run["pytorch"] for run in runs),
        "ONNX Runtime, ms": median(1e3 * trial.reference_cpu for trial in trials),
        "`trusted`, ms": median(1e3 * trial.trusted_cpu for trial in trials),
        "`trusted` over ONNX Runtime": spread(ratios, "×"),
        "At most": verdict(ratios, target, most=True) if target else "",
    }


def draw(results: Any) -> None:
    def times(scheme: str, key: str) -> list[list[float]]:
        return [[1e3 * run[scheme][key] for run in runs] for runs in results.values()]

    figure, (axes,) = plots.panels(1)
    series = {
        "PyTorch": [[1e3 * run["pytorch"] for run in runs] for runs in results.values()],
        "ONNX Runtime": times("exact", "reference_cpu"),
        "darknight, trusted": times("trusted", "trusted_cpu"),
        "darknight, exact": times("exact", "trusted_cpu"),
    }
    plots.bars(axes, [TITLES[model] for model in results], series)
    axes.set(yscale="log", ylabel="Trusted CPU time for an image, ms")
    plots.save(figure, "inference.png")


def render(results: Any) -> dict[str, str]:
    draw(results)
    return {
        "inference": markdown([relief_row(*each) for each in results.items()]),
        "baselines": markdown([baseline_row(*each) for each in results.items()]),
    }
