"""The paper's Table 2: ResNet-50's accuracy and the leakage bound at each strength of noise."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from bench import harness
from bench.evaluation.common import Settings, model_path
from bench.photos import preprocess
from bench.reference import Floats, Reference

MODEL = model_path("resnet50")
SHORT_PHOTOS = 50
PAPER_PLAIN_TOP_1 = 72.93
# The mean and variance, then the paper's top-1 on ResNet-152 and its bound.
NOISES = [
    ("4e3", "1.6e7", 72.46, "5e-4"),
    ("1e4", "2.5e7", 72.35, "3.2e-4"),
    ("1e4", "1e8", 71.87, "8e-6"),
    ("0", "4e8", 72.24, "2e-6"),
    ("0", "9e8", 70.78, "8e-7"),
]


def read_labels(path: Path) -> dict[str, int]:
    """Rows are a file name and a class, after an optional heading."""
    rows = csv.reader(path.read_text(encoding="utf-8-sig").splitlines(), delimiter="\t")
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].strip().isdigit()}


def measure(settings: Settings) -> Any:
    if not (settings.photos and settings.labels):
        raise ValueError("this part needs photos and their labels")
    labels = read_labels(settings.labels)
    if settings.short:
        labels = dict(list(labels.items())[:: max(1, len(labels) // SHORT_PHOTOS)])
    photos = [settings.photos / name for name in labels]
    truth = np.array(list(labels.values()))
    reference = Reference(MODEL)
    plain = reference.run(preprocess(photos, reference))

    def score(logits: Floats) -> dict[str, float]:
        same = float((logits.argmax(1) == plain.argmax(1)).mean())
        return {"top1": float((logits.argmax(1) == truth).mean()), "same": same}

    def run(flags: str) -> Any:
        logits, report = harness.infer(MODEL, photos, f"-k 4 --offload all {flags}".split())
        return score(logits) | {"gaussian": report.get("gaussian")}

    noisy = [
        run(f"--scheme gaussian --mu {mean} --sigma {float(variance) ** 0.5:g}")
        for mean, variance, _, _ in NOISES
    ]
    return {"photos": len(photos), "plain": score(plain), "noisy": noisy}


def table_row(title: str, run: Any, paper_top_1: float | None, paper_bound: str) -> dict[str, str]:
    leak = run.get("gaussian")
    return {
        "Noise": title,
        "Top-1": f"{run['top1']:.1%}",
        "Same top-1 as plain": f"{run['same']:.1%}",
        "Paper's top-1": f"{paper_top_1}%" if paper_top_1 else "",
        "Bound, nats an element": f"{leak['leakage_nats_per_element']:.1e}" if leak else "",
        "Paper's bound": paper_bound,
        "Bound, nats an image": f"{leak['leakage_nats_per_input']:.2g}" if leak else "",
    }


def render(results: Any) -> dict[str, str]:
    rows = [table_row("None: ONNX Runtime", results["plain"], PAPER_PLAIN_TOP_1, "")]
    for (mean, variance, top_1, bound), run in zip(NOISES, results["noisy"], strict=True):
        rows.append(table_row(f"N({mean}, {variance})", run, top_1, bound))
    return {"table-2": f"{harness.markdown(rows)}\n\nOver {results['photos']} photos."}
