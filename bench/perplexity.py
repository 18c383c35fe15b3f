"""Compares language models under `lattice` on one worker with ONNX Runtime, on real text.

The text is cut into windows. Most of each is one prompt, and its end goes a token at a time through
the cache. Fails if the next token is the same at under 99% of positions, or if perplexity differs
by over 0.5%. Run it with .venv-current/bin/python -m bench.perplexity, after `make provider`.
"""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import torch
from numpy.typing import NDArray
from optimum.onnxruntime import ORTModelForCausalLM
from transformers import AutoTokenizer

import darknight
from bench import harness
from bench.harness import positive
from examples.generate import MODEL, exported

TEXT = Path("/usr/share/common-licenses/GPL-3")
LEAST_AGREEMENT = 0.99
MOST_CHANGE = 0.005


@dataclasses.dataclass
class Scores:
    """At each position: the likeliest next token, and the log-likelihood of the true one."""

    likeliest: NDArray[np.int64]
    likelihoods: NDArray[np.float32]
    report: dict[str, Any]

    @property
    def perplexity(self) -> float:
        return float(np.exp(-self.likelihoods.mean(dtype=np.float64)))


def score(folder: Path, windows: Any, decoded: int, options: dict[str, Any] | None) -> Scores:
    """Each window has one token more than the model reads. No options mean ONNX Runtime alone."""
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    provider = "CPUExecutionProvider" if options is None else darknight.register()
    model = ORTModelForCausalLM.from_pretrained(
        folder, provider=provider, provider_options=options, session_options=settings
    )
    length = windows.shape[1] - 1
    likeliest, likelihoods = [], []
    for window in windows[:, None]:
        cache, first = None, 0
        for end in range(length - decoded, length + 1):
            result = model(
                input_ids=window[:, first:end],
                attention_mask=torch.ones_like(window[:, :end]),
                position_ids=torch.arange(first, end)[None],
                past_key_values=cache,
            )
            logits = result.logits[0].float().log_softmax(dim=-1)
            likeliest.append(logits.argmax(dim=-1).numpy())
            likelihoods.append(logits.gather(1, window[0, first + 1 : end + 1, None])[:, 0].numpy())
            cache, first = result.past_key_values, end
    report = {} if options is None else darknight.report(model.session)
    return Scores(np.concatenate(likeliest), np.concatenate(likelihoods), report)


def compare(model: str, arguments: argparse.Namespace) -> tuple[dict[str, str], bool]:
    """Returns a row of the table, and whether it meets both targets."""
    folder = exported(model)
    text = " ".join(arguments.text.read_text(encoding="utf-8").split())
    ids = AutoTokenizer.from_pretrained(folder)(text, return_tensors="pt", verbose=False).input_ids
    if ids.shape[1] <= arguments.windows * arguments.length:
        sys.exit(f"{arguments.text} has only {ids.shape[1]} tokens; ask for fewer --windows")
    windows = ids[0].unfold(0, arguments.length + 1, arguments.length)[: arguments.windows]
    options = {"scheme": "lattice", "workers": 1, "one_owner": True, "cache": "none"}
    options |= dict(option.partition("=")[::2] for option in arguments.option)
    plain = score(folder, windows, arguments.decoded, None)
    ours = score(folder, windows, arguments.decoded, options)
    agreement = float(np.mean(ours.likeliest == plain.likeliest))
    change = ours.perplexity / plain.perplexity - 1
    row = {
        "Model": Path(model).name,
        "Positions": str(plain.likeliest.size),
        "Same next token": f"{agreement:.2%}",
        "ONNX Runtime's perplexity": f"{plain.perplexity:.3f}",
        "Ours": f"{ours.perplexity:.3f} ({change:+.3%})",
        "Offloaded": f"{ours.report['offloaded_flop_share']:.1%}",
        "Recomputed": f"{ours.report['recomputed_share']:.2%}",
    }
    return row, agreement >= LEAST_AGREEMENT and abs(change) <= MOST_CHANGE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[MODEL, "openai-community/gpt2"])
    parser.add_argument("--text", type=Path, default=TEXT, help="(%(default)s)")
    parser.add_argument("--windows", type=positive, default=4, help="(%(default)s)")
    parser.add_argument("--length", type=positive, default=512, help="of each (%(default)s)")
    parser.add_argument("--decoded", type=int, default=64, help="of those tokens (%(default)s)")
    parser.add_argument("--option", metavar="NAME=VALUE", action="append", default=[])
    arguments = parser.parse_args()
    if not 0 <= arguments.decoded < arguments.length:
        parser.error("--decoded must be from 0 to below --length")
    torch.set_num_threads(1)
    results = [compare(model, arguments) for model in arguments.models]
    harness.print_table(
        [row for row, _ in results],
        f"{arguments.text.name}, in {arguments.windows} windows of {arguments.length} tokens, the "
        f"last {arguments.decoded} of each through the cache.",
    )
    if not all(met for _, met in results):
        sys.exit("a model misses a target")


if __name__ == "__main__":
    main()
