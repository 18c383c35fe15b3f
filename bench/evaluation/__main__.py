"""Measures darknight beside ONNX Runtime and PyTorch, and rewrites the tables and plots in docs/.

All parts take about an hour on two cores. Run nothing else meanwhile.
"""

import argparse
import json
import sys
from pathlib import Path

from bench import harness
from bench.evaluation import batches, inference, noise, schemes, start, training, worker
from bench.evaluation.common import DOCS, ROOT, TITLES, Settings, fill_blocks

PARTS = {
    "inference": inference,
    "start": start,
    "worker": worker,
    "training": training,
    "schemes": schemes,
    "batches": batches,
    "noise": noise,
}
BY_MODEL = {"inference", "training"}


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench.evaluation", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (all)")
    parser.add_argument("--repeats", type=harness.positive, default=3, help="(%(default)s)")
    parser.add_argument("--photos", type=Path, help="a folder of ImageNet's, for the part 'noise'")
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
    settings = Settings(arguments.repeats, arguments.photos, arguments.labels, arguments.models)
    arguments.results.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts or PARTS:
        saved = arguments.results / f"{name}.json"
        if not arguments.redraw:
            if name == "noise" and not (settings.photos and settings.labels):
                print("left out: 'noise' needs PHOTOS=FOLDER and LABELS=FILE", file=sys.stderr)
                continue
            if arguments.models and not saved.exists():
                parser.error(f"{saved} is missing; run the part '{name}' whole first")
            print(f"measuring {name}", file=sys.stderr)
            results = {"machine": harness.describe_machine(), "data": PARTS[name].measure(settings)}
            if arguments.models:
                earlier = json.loads(saved.read_text(encoding="utf-8"))["data"]
                results["data"] = earlier | results["data"]
            saved.write_text(json.dumps(results), encoding="utf-8")
        results = json.loads(saved.read_text(encoding="utf-8"))
        blocks = PARTS[name].render(results["data"])
        print("\n\n".join(blocks.values()), end="\n\n", flush=True)
        stamped = {key: f"{text}\n\nOn {results['machine']}." for key, text in blocks.items()}
        fill_blocks([DOCS / "performance.md", DOCS / "paper.md"], stamped)


if __name__ == "__main__":
    main()
