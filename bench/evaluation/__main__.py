"""Measures darknight beside ONNX Runtime and PyTorch, and rewrites the tables and plots in docs/.

Run nothing else meanwhile.
"""

import argparse
import json
import sys
import time
from pathlib import Path
from typing import Any, Protocol

from bench import harness
from bench.evaluation import (
    avx2,
    batches,
    inference,
    links,
    noise,
    schemes,
    start,
    training,
    worker,
)
from bench.evaluation.common import DOCS, ROOT, TITLES, Settings, fill_blocks
from bench.evaluation.scripts import CURRENT_PYTHON, Script


class Part(Protocol):
    def measure(self, settings: Settings, /) -> Any: ...

    def render(self, results: Any, /) -> dict[str, str]: ...


PARTS: dict[str, Part] = {
    "inference": inference,
    "avx2": avx2,
    "links": links,
    "provider": Script(
        "provider",
        "provider models/resnet50.onnx models/vit.onnx models/distilbert.onnx --batch 10",
        "--repeats 3",
    ),
    "generation": Script("generation", "generation"),
    "perplexity": Script("perplexity", "perplexity", "--windows 2", CURRENT_PYTHON),
    "lora": Script("lora", "lora", "--steps 2 --batch 10", CURRENT_PYTHON),
    "training": training,
    "start": start,
    "worker": worker,
    "schemes": schemes,
    "batches": batches,
    "accuracy": Script(
        "accuracy",
        "accuracy models/resnet50.onnx PHOTOS --scheme lattice --scheme exact",
        "--limit 100",
    ),
    "noise": noise,
}
HEADLINES = ["inference", "generation", "lora", "training", "start"]
BY_MODEL = {"inference", "training"}
NEED_PHOTOS = {"accuracy", "noise"}
PAGES = [DOCS / "performance.md", DOCS / "paper.md"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="bench.evaluation", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (all)")
    parser.add_argument("--short", action="store_true", help="fewer runs, of the headline parts")
    parser.add_argument("--repeats", type=harness.positive, help="(5, or 3 with --short)")
    parser.add_argument("--photos", type=Path, help="a folder of ImageNet's")
    parser.add_argument("--labels", type=Path, help="their file names and classes, as TSV")
    parser.add_argument("--results", type=Path, default=ROOT / "build" / "bench", help="raw JSON")
    parser.add_argument("--redraw", action="store_true", help="use the saved results")
    parser.add_argument(
        "--models", nargs="+", default=[], choices=TITLES, help="redo only these rows of a table"
    )
    arguments = parser.parse_args()
    if arguments.models and not (arguments.parts and set(arguments.parts) <= BY_MODEL):
        parser.error(f"--models needs the part {' or '.join(sorted(BY_MODEL))}")
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is called {min(unknown)}; choose from {', '.join(PARTS)}")
    return arguments


def measure(name: str, settings: Settings, saved: Path) -> None:
    if settings.models and not saved.exists():
        sys.exit(f"{saved} is missing; run the part '{name}' whole first")
    print(f"measuring {name}", file=sys.stderr)
    began = time.monotonic()
    data = PARTS[name].measure(settings)
    if settings.models:
        data = json.loads(saved.read_text(encoding="utf-8"))["data"] | data
    results = {"machine": harness.describe_machine(), "data": data}
    saved.write_text(json.dumps(results), encoding="utf-8")
    print(f"{name} took {time.monotonic() - began:.0f} s", file=sys.stderr)


def main() -> None:
    arguments = parse_arguments()
    repeats = arguments.repeats or (3 if arguments.short else 5)
    photos = arguments.photos and arguments.photos.resolve()
    settings = Settings(repeats, photos, arguments.labels, arguments.models, arguments.short)
    arguments.results.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts or (HEADLINES if arguments.short else PARTS):
        saved = arguments.results / f"{name}.json"
        if arguments.redraw and not saved.exists():
            print(f"left out: '{name}' has no saved results", file=sys.stderr)
            continue
        if not arguments.redraw:
            if name in NEED_PHOTOS and not (settings.photos and settings.labels):
                print(f"left out: '{name}' needs PHOTOS=FOLDER and LABELS=FILE", file=sys.stderr)
                continue
            measure(name, settings, saved)
        results = json.loads(saved.read_text(encoding="utf-8"))
        blocks = PARTS[name].render(results["data"])
        print("\n\n".join(blocks.values()), end="\n\n", flush=True)
        fill_blocks(PAGES, blocks | {"machine": f"The machine: {results['machine']}."})


if __name__ == "__main__":
    main()
