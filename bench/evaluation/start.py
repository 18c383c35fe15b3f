"""The time to ResNet-50's first answer, and how time and memory grow with the photos."""

import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from bench.evaluation.common import Settings, model_path, spread, verdict
from bench.harness import BIN_DIR, darknight, markdown
from bench.memory import peak_private_bytes

MODEL = model_path("resnet50")
FEW, MANY = 24, 240
FIRST_ANSWER_SECONDS = 2


def make_photos(folder: Path, count: int) -> Path:
    """Smooth noise, of the size of a usual photo in ImageNet."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    for index in range(count):
        coarse = Image.fromarray(rng.integers(256, size=(48, 64, 3), dtype=np.uint8))
        coarse.resize((500, 375)).save(folder / f"{index}.jpg")
    return folder


def first_answer_seconds(photos: Path) -> float:
    command: list[str | Path] = [BIN_DIR / "darknight", "infer", MODEL, photos]
    start = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        answered = process.stdout and process.stdout.readline()
        seconds = time.monotonic() - start
        process.terminate()
    if not answered:
        raise RuntimeError("darknight infer gave no answer")
    return seconds


def growth(photos: Path) -> dict[str, float]:
    report = darknight("infer", MODEL, photos)
    return {"cpu": report["trusted_cpu_seconds"], "wall": report["wall_seconds"]}


def peak_bytes(photos: Path) -> int:
    output = photos.with_suffix(".npy")
    return peak_private_bytes([BIN_DIR / "darknight", "infer", MODEL, photos, "-o", output])


def measure(settings: Settings) -> Any:
    with tempfile.TemporaryDirectory() as name:
        folders = {count: make_photos(Path(name, str(count)), count) for count in (1, FEW, MANY)}
        repeats = range(settings.repeats)
        return {
            "alone": [first_answer_seconds(folders[1]) for _ in repeats],
            "of_many": [first_answer_seconds(folders[MANY]) for _ in repeats],
            "times": [[growth(folders[FEW]), growth(folders[MANY])] for _ in repeats],
            "memory": [peak_bytes(folders[count]) for count in (FEW, MANY)],
        }


def render(results: Any) -> dict[str, str]:
    def first(key: str, title: str) -> tuple[str, str, str]:
        goal = verdict(results[key], FIRST_ANSWER_SECONDS, " s", most=True)
        return title, spread(results[key], " s"), goal

    def grown(key: str, title: str) -> tuple[str, str, str]:
        ratios = [many[key] / few[key] for few, many in results["times"]]
        return f"{title}, {MANY} photos over {FEW}", spread(ratios, "×"), "10×"

    few, many = (peak / 1e6 for peak in results["memory"])
    rows = [
        first("alone", "From start to the answer for one photo"),
        first("of_many", f"From start to the first answer of {MANY}"),
        grown("wall", "Wall time"),
        grown("cpu", "Trusted CPU time"),
        (f"Peak memory, {FEW} and {MANY} photos", f"{few:.0f} MB and {many:.0f} MB", "The same"),
    ]
    titles = ("ResNet-50", "Measured", "Target")
    return {"start": markdown([dict(zip(titles, row, strict=True)) for row in rows])}
