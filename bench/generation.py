"""Measures relief in text generation: a long prompt, and then one token at a time with a cache.

Relief is ONNX Runtime's CPU time on one thread over that of the trusted process, which includes the
loop, attention and all pad work. It is not a wall-clock speed-up. The models have the layers of
Llama 3.2 1B and Llama 3 8B, with random weights, and are kept in models/. With fewer layers the
vocabulary projection would be a larger share of the work, so the vocabulary is cut in proportion.
Set PYTHONPATH=python, and DARKNIGHT_LIBRARY to a build's libdarknight.so.
"""

import argparse
import dataclasses
import multiprocessing
import re
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

import darknight
from bench import harness, llama
from bench.harness import figure, positive
from bench.reference import relative_error

MODELS = Path(__file__).parents[1] / "models"
WHOLE = {
    2048: llama.Llama(2048, 8192, heads=32, kv_heads=8, layers=16, vocabulary=128256),
    4096: llama.Llama(4096, 14336, heads=32, kv_heads=8, layers=32, vocabulary=128256),
}
USUAL_LAYERS = {2048: 4, 4096: 2}
SHORT_PROMPT = 16
TOLERANCE = 2e-2


@dataclasses.dataclass
class Side:
    """What one process measured. Times are in seconds, by stage."""

    cpu: dict[str, float] = dataclasses.field(default_factory=dict)
    wall: dict[str, float] = dataclasses.field(default_factory=dict)
    logits: list[Any] = dataclasses.field(default_factory=list)
    memory: dict[str, float] = dataclasses.field(default_factory=dict)
    report: dict[str, Any] = dataclasses.field(default_factory=dict)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        cpu, wall = time.process_time(), time.perf_counter()
        yield
        self.cpu[stage], self.wall[stage] = time.process_time() - cpu, time.perf_counter() - wall


def open_session(path: Path, options: dict[str, Any] | None) -> Any:
    if options is not None:
        return darknight.InferenceSession(path, **options)
    one_thread = onnxruntime.SessionOptions()
    one_thread.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, one_thread)


def generate(
    path: Path, shape: llama.Llama, arguments: argparse.Namespace, options: dict[str, Any] | None
) -> Side:
    """All sides are fed the same tokens, so that their logits can be compared."""
    side, empty = Side(), shape.empty_cache()
    longest = max(arguments.prompt, SHORT_PROMPT + arguments.tokens)
    text = np.random.default_rng(0).integers(shape.vocabulary, size=(1, longest))
    mask = np.ones_like(text)

    def step(first: int, end: int, cache: dict[str, Any]) -> dict[str, Any]:
        feed = {"input_ids": text[:, first:end], "attention_mask": mask[:, :end], **cache}
        logits, *present = session.run(None, feed)
        side.logits.append(logits)
        return dict(zip(empty, present, strict=True))

    with side.timing("set-up"):
        session = open_session(path, options)
        cache = step(0, SHORT_PROMPT, empty)
    # A block of pad lasts 256 tokens, so any 256 in a row make just one.
    with side.timing("decoding"):
        for at in range(SHORT_PROMPT, SHORT_PROMPT + arguments.tokens):
            cache = step(at, at + 1, cache)
    status = Path("/proc/self/status").read_text(encoding="utf-8")
    side.memory = {k: int(v) * 1024 / 1e9 for k, v in re.findall(r"(\w+):\s*(\d+) kB", status)}
    for stage in ("first prompt", "prompt"):
        with side.timing(stage):
            step(0, arguments.prompt, empty)
    if options is not None:
        side.report = darknight.report(session)
    return side


def in_new_process(*job: Any) -> Side:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(generate, *job).result()


def measure(width: int, arguments: argparse.Namespace) -> dict[str, str]:
    whole, layers = WHOLE[width], arguments.layers or USUAL_LAYERS[width]
    vocabulary = arguments.vocabulary or whole.vocabulary * layers // whole.layers
    shape = dataclasses.replace(whole, layers=layers, vocabulary=vocabulary)
    path, small_path = llama.build(shape, MODELS), llama.build(shape, MODELS, four_bits=True)
    options = {"scheme": "lattice", "workers": 1, "one_owner": True, "cache": "none"}
    options.update(option.split("=", 1) for option in arguments.option)
    plain = in_new_process(path, shape, arguments, None)
    ours = in_new_process(path, shape, arguments, options)
    small = in_new_process(small_path, shape, arguments, None)
    error = max(map(relative_error, ours.logits, plain.logits))
    if not error <= TOLERANCE:
        sys.exit(f"{path}: the logits differ from ONNX Runtime's by {error:.1e}")
    column = {
        "Width": str(width),
        "Layers": f"{layers} of {whole.layers}",
        "Vocabulary, and its share of the weights": f"{vocabulary}, {shape.vocabulary_share:.0%} "
        f"({whole.vocabulary_share:.0%} in the whole model)",
    }
    for stage, title, count in [
        ("decoding", f"{arguments.tokens} decoded tokens", arguments.tokens),
        ("prompt", f"Prompt of {arguments.prompt}", arguments.prompt),
    ]:
        cpu = [side.cpu[stage] * 1e3 / count for side in (plain, small, ours)]
        column[f"{title}: relief"] = f"{cpu[0] / cpu[2]:.1f}×"
        column[f"{title}: relief against 4 bits"] = f"{cpu[1] / cpu[2]:.1f}×"
        column[f"{title}: CPU ms a token (float32, 4 bits, trusted)"] = ", ".join(map(figure, cpu))
        column[f"{title}: wall ms a token"] = figure(ours.wall[stage] * 1e3 / count)
    size = path.with_name("weights").stat().st_size / 1e9
    setup = ours.wall["set-up"], ours.cpu["set-up"]
    memory = size, ours.memory["VmRSS"], ours.memory["VmHWM"]
    return column | {
        "Set-up, s (wall, trusted CPU)": ", ".join(map(figure, setup)),
        "GB (model, trusted side resident, its peak)": ", ".join(map(figure, memory)),
        "Recomputed share": f"{ours.report['recomputed_share']:.1%}",
        "Largest error of the logits": f"{error:.1e}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, choices=WHOLE, nargs="+", default=list(WHOLE))
    parser.add_argument("--layers", type=positive, help="(4 at width 2048, and 2 at 4096)")
    parser.add_argument("--vocabulary", type=positive, help="(in proportion to the layers)")
    parser.add_argument("--tokens", type=positive, default=256, help="decoded (%(default)s)")
    parser.add_argument("--prompt", type=positive, default=512, help="tokens (%(default)s)")
    parser.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="for the provider, such as one_owner=false or table_memory=1M; repeatable",
    )
    arguments = parser.parse_args()
    if max(arguments.prompt, SHORT_PROMPT + arguments.tokens) > llama.POSITIONS:
        parser.error(f"the models have {llama.POSITIONS} positions")
    columns = [measure(width, arguments) for width in arguments.width]
    titles = list(columns[0])[1:]
    harness.print_table(
        [{"Width": title} | {c["Width"]: c[title] for c in columns} for title in titles],
        f"{harness.describe_machine()}. `lattice` with one local worker and "
        f"{', '.join(arguments.option) or 'one_owner'}. Set-up has no cached tables.",
    )


if __name__ == "__main__":
    main()
