"""The trusted side's time with its AVX2 kernels, on a CPU that may have wider ones."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

from bench.evaluation.common import TITLES, Settings, median, model_path
from bench.evaluation.inference import ENTRANTS, milliseconds
from bench.harness import markdown
from bench.turns import beside_onnxruntime

MODELS = ["vgg16", "resnet50", "vit"]
SCHEMES = ["lattice", "exact"]


def measure(settings: Settings) -> Any:
    entrants = {name: ENTRANTS[name] for name in SCHEMES}
    # A process picks its kernels once.
    with (
        mock.patch.dict(os.environ, DARKNIGHT_ISA="avx2"),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        return {
            model: process.submit(
                beside_onnxruntime, model_path(model), entrants, settings.fewer_repeats
            ).result()
            for model in MODELS
        }


def render(results: Any) -> dict[str, str]:
    rows = [
        {"Trusted, ms": f"`{scheme}`"}
        | {
            TITLES[model]: median(milliseconds(result[scheme]["cpu"]))
            for model, result in results.items()
        }
        for scheme in SCHEMES
    ]
    return {"avx2": markdown(rows)}
