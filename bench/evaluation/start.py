"""With one worker: the time to a first answer, and the peak memory."""

import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from bench.evaluation.common import Settings, model_path, spread
from bench.harness import BIN_DIR, markdown
from bench.memory import peak_private_bytes

MODEL = model_path("resnet50")
FEW, MANY = 20, 100
ONE_WORKER = ("--workers", "1")
MEMORY_LIMIT = "128M"


def make_photos(folder: Path, count: int) -> Path:
    """Smooth noise, of the size of a usual photo in ImageNet."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    for index in range(count):
        coarse = Image.fromarray(rng.integers(256, size=(48, 64, 3), dtype=np.uint8))
        coarse.resize((500, 375)).save(folder / f"{index}.jpg")
    return folder


def first_answer_seconds(photos: Path, *flags: str) -> float:
    command: list[str | Path] = [BIN_DIR / "darknight", "infer", MODEL, photos, *ONE_WORKER]
    command += flags
    start = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        answered = process.stdout and process.stdout.readline()
        seconds = time.monotonic() - start
        process.terminate()
    if not answered:
        raise RuntimeError("darknight infer gave no answer")
    return seconds


def peak_bytes(model: Path, photos: Path, *flags: str) -> int:
    words: list[str | Path] = [model, photos, "-o", photos.with_suffix(".npy"), *ONE_WORKER, *flags]
    return peak_private_bytes([BIN_DIR / "darknight", "infer", *words])


def measure(settings: Settings) -> Any:
    with tempfile.TemporaryDirectory() as name:
        folders = {count: make_photos(Path(name, str(count)), count) for count in (1, FEW, MANY)}
        limit = ("--trusted-memory", MEMORY_LIMIT)
        return {
            "uncached": first_answer_seconds(folders[1], "--cache", "none"),
            # Before the next, so that the tables are in the cache.
            "memory": [peak_bytes(MODEL, folders[count]) for count in (FEW, MANY)],
            "alone": [first_answer_seconds(folders[1]) for _ in range(settings.repeats)],
            "limited": peak_bytes(model_path("vgg16"), folders[1], *limit),
        }


def render(results: Any) -> dict[str, str]:
    few, many = (peak / 1e6 for peak in results["memory"])
    limited = results["limited"] / 1e6
    rows = {
        "ResNet-50, from start to one photo's answer": spread(results["alone"], " s"),
        "The same without cached tables": spread([results["uncached"]], " s"),
        f"Its peak memory on {FEW} and {MANY} photos": f"{few:.0f} and {many:.0f} MB",
        f"VGG16's, with 553 MB of weights, under `--trusted-memory {MEMORY_LIMIT}`": (
            f"{limited:.0f} MB"
        ),
    }
    return {"start": markdown([{"One worker": key, "Measured": rows[key]} for key in rows])}
