"""What the parts share: names, runs of `darknight bench`, spreads, and places in the docs."""

import re
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench import harness
from bench.harness import figure

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
TITLES = {
    "vgg16": "VGG16",
    "resnet152": "ResNet-152",
    "resnet50": "ResNet-50",
    "vit": "ViT-B/16",
    "distilbert": "DistilBERT",
    "mobilenet_v1": "MobileNetV1",
    "mobilenet_v2": "MobileNetV2",
}


@dataclass(frozen=True)
class Settings:
    repeats: int
    photos: Path | None
    labels: Path | None
    models: Sequence[str]
    short: bool = False

    @property
    def fewer_repeats(self) -> int:
        """For the parts that give no headline."""
        return 1 if self.short else min(self.repeats, 2)

    def among(self, models: Iterable[str]) -> list[str]:
        return [model for model in models if not self.models or model in self.models]


def model_path(name: str) -> Path:
    return ROOT / "models" / f"{name}.onnx"


def profile(model: str, flags: str, samples: int, warm_up: int, refusable: str = "") -> Any:
    """The row of `darknight bench` for one scheme, or None if it was refused."""
    counts = ["--samples", str(samples), "--warm-up", str(warm_up)]
    words = [*counts, *flags.split()]
    rows = harness.darknight("bench", model_path(model), *words, refusable=refusable)
    return rows and rows[0]


def cpu_ms(row: Any, *phases: str) -> float:
    """For one sample, in the given phases or else in all."""
    share = sum(row["cpu_shares"][phase] for phase in phases) if phases else 1
    return float(1e3 * share * row["timed_cpu_seconds"] / row["timed_samples"])


def wall_ms(row: Any) -> float:
    return float(1e3 * row["timed_wall_seconds"] / row["timed_samples"])


def median(values: Iterable[float]) -> str:
    return figure(statistics.median(values))


def spread(values: Iterable[float], unit: str = "") -> str:
    """The median, and the range."""
    ordered = sorted(values)
    if len(ordered) == 1:
        return f"{figure(ordered[0])}{unit}"
    return f"{median(ordered)}{unit} ({figure(ordered[0])}–{figure(ordered[-1])})"


def fill_blocks(pages: Sequence[Path], blocks: dict[str, str]) -> None:
    """Replaces what lies between `<!-- bench: NAME -->` and `<!-- end -->`."""
    texts = {page: page.read_text(encoding="utf-8") for page in pages}
    for name, block in blocks.items():
        pattern = re.compile(rf"<!-- bench: {name} -->\n(.*?)<!-- end -->", re.DOTALL)
        places = [(page, found) for page in pages if (found := pattern.search(texts[page]))]
        if not places:
            raise LookupError(f"no page has a block called {name}")
        for page, found in places:
            texts[page] = f"{texts[page][: found.start(1)]}{block}\n{texts[page][found.end(1) :]}"
    for page, text in texts.items():
        page.write_text(text, encoding="utf-8")
