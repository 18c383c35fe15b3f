"""Relief with workers that are not darknight's own children: over --link-dir, and over TLS."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bench.evaluation.common import TITLES, Settings, model_path, spread
from bench.harness import BIN_DIR, figure, markdown
from bench.turns import Entrant, beside_onnxruntime, reliefs
from bench.workers import loopback_cluster

MODELS = ("vgg16", "resnet50")
SHARED_MEMORY = "/dev/shm"
# The scheme, its workers, the samples of a run, and whether shares go through files.
LINKS = {
    "`lattice`, `--link-dir`": ("lattice", 1, 20, True),
    "`lattice`, TLS": ("lattice", 1, 20, False),
    "`exact`, TLS": ("exact", 5, 16, False),
}


def measure_model(model: str, turns: int) -> Any:
    with ExitStack() as stack:

        def folder(parent: str | None = None) -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory(dir=parent)))

        entrants = {}
        for title, (scheme, workers, samples, in_files) in LINKS.items():
            link_dir = folder(SHARED_MEMORY) if in_files else None
            # One thread a product, so that the workers leave a core to the trusted side.
            started = loopback_cluster(
                BIN_DIR, folder(), workers, "--threads", "1", link_dir=link_dir
            )
            options = stack.enter_context(started).options()
            entrants[title] = Entrant(options | {"scheme": scheme}, samples)
        return beside_onnxruntime(model_path(model), entrants, turns)


def measure(settings: Settings) -> Any:
    return {model: measure_model(model, settings.fewer_repeats) for model in MODELS}


def table_row(model: str, link: str, result: Any) -> dict[str, str]:
    report = result["report"]
    moved = (report["bytes_to_workers"] + report["bytes_from_workers"]) / report["samples"]
    return {
        "Model": TITLES[model],
        "Link": link,
        "Relief": spread(reliefs(result), "×"),
        "Offloaded": f"{report['offloaded_flop_share']:.0%}",
        "MB an image": figure(moved / 1e6),
    }


def render(results: Any) -> dict[str, str]:
    rows = [table_row(model, *each) for model, links in results.items() for each in links.items()]
    return {"links": markdown(rows)}
