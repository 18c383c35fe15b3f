"""Measures the relief of LoRA with one worker, against PyTorch with peft on one thread.

Both train the same pretrained model on the same samples: adapters and the head, with AdamW and no
dropout. Each side's first step is left out. Run it with .venv-current: python -m bench.lora
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import peft
import torch
import transformers
from torch import nn

from bench.harness import darknight, parse_arguments, positive

MODELS = {"vit": "google/vit-base-patch16-224", "bert": "google-bert/bert-base-uncased"}
TITLES = {"vit": "ViT-B/16", "bert": "BERT-base"}
CLASSES, RATE = 10, 1e-4
Inputs = dict[str, torch.Tensor]


class Logits(nn.Module):
    def __init__(self, model: nn.Module, names: list[str]) -> None:
        super().__init__()
        self.model, self.names = model, names

    def forward(self, *inputs: torch.Tensor) -> object:
        return self.model(**dict(zip(self.names, inputs, strict=True))).logits


def load(name: str, layers: int) -> nn.Module:
    kind = "Image" if name == "vit" else "Sequence"
    model: nn.Module = getattr(transformers, f"AutoModelFor{kind}Classification").from_pretrained(
        MODELS[name], num_hidden_layers=layers, num_labels=CLASSES, ignore_mismatched_sizes=True
    )
    return model.eval()


def draw_inputs(name: str, count: int, tokens: int) -> Inputs:
    if name == "vit":
        return {"pixel_values": torch.empty(count, 3, 224, 224).uniform_(-1, 1)}
    mask = torch.arange(tokens) < torch.randint(tokens // 2, tokens + 1, (count, 1))
    ids = torch.randint(1000, 30000, (count, tokens))
    return {"input_ids": ids * mask, "attention_mask": mask.long()}


def export(model: nn.Module, inputs: Inputs, path: Path) -> None:
    torch.onnx.export(
        Logits(model, list(inputs)).eval(),
        tuple(x[:2] for x in inputs.values()),
        str(path),
        dynamo=False,
        input_names=list(inputs),
        dynamic_axes={name: {0: "batch"} for name in inputs},
    )


def time_peft(
    model: nn.Module, inputs: Inputs, labels: torch.Tensor, options: argparse.Namespace
) -> tuple[float, float]:
    """The CPU seconds of a sample, and the last step's loss."""
    products = [n for n, m in model.named_modules() if isinstance(m, nn.Linear)][:-1]
    config = peft.LoraConfig(
        r=options.rank,
        lora_alpha=options.rank,
        target_modules=options.targets.split(",") if options.targets else products,
        modules_to_save=["classifier"],
    )
    adapted = peft.get_peft_model(model, config).eval()
    trained = [p for p in adapted.parameters() if p.requires_grad]
    optimizer = torch.optim.AdamW(trained, RATE, weight_decay=0)
    seconds = []
    for first in range(0, len(labels), options.batch):
        batch = slice(first, first + options.batch)
        began = time.process_time()
        optimizer.zero_grad()
        logits = adapted(**{name: x[batch] for name, x in inputs.items()}).logits
        loss = nn.functional.cross_entropy(logits, labels[batch])
        torch.autograd.backward(loss)
        optimizer.step()
        seconds.append(time.process_time() - began)
    return sum(seconds[1:]) / (len(labels) - options.batch), loss.item()


def measure(name: str, options: argparse.Namespace, flags: list[str], folder: Path) -> str:
    torch.manual_seed(0)
    model = load(name, options.layers)
    inputs = draw_inputs(name, options.batch * options.steps, options.tokens)
    labels = torch.randint(CLASSES, (options.batch * options.steps,))
    path, data = folder / f"{name}.onnx", folder / f"{name}.npz"
    export(model, inputs, path)
    arrays = {"x" if len(inputs) == 1 else key: x.numpy() for key, x in inputs.items()}
    np.savez(data, allow_pickle=False, **arrays, y=labels.numpy())
    recipe = f"--lora {options.rank} --batch {options.batch} --optimizer adamw --lr {RATE}".split()
    recipe += ["--lora-targets", options.targets] if options.targets else []
    recipe += ["--no-shuffle", "--workers", "1", "--threads", "1", *flags]
    report = darknight("train", path, "--data", data, "-o", folder / "out.onnx", *recipe)
    samples = len(labels) - options.batch
    cpu = (report["trusted_cpu_seconds"] - report["first_step_cpu_seconds"]) / samples
    wall = (report["wall_seconds"] - report["first_step_wall_seconds"]) / samples
    start = report["setup_cpu_seconds"] + report["first_step_cpu_seconds"] - cpu * options.batch
    reference, loss = time_peft(model, inputs, labels, options)
    return (
        f"| {TITLES[name]}, {options.layers} layers | {1e3 * reference:.0f} | {1e3 * cpu:.1f} "
        f"| {reference / cpu:.1f}× | {1e3 * wall:.0f} | {start:.1f} "
        f"| {report['trusted_memory_bytes'] / 2**30:.1f} | {report['recomputed_share']:.2%} "
        f"| {loss:.3f}, {report['loss']:.3f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--layers", type=positive, default=12, help="the first N (%(default)s)")
    parser.add_argument("--batch", type=positive, default=16, help="(%(default)s)")
    parser.add_argument("--steps", type=positive, default=3, help="at least 2 (%(default)s)")
    parser.add_argument("--tokens", type=positive, default=128, help="for BERT (%(default)s)")
    parser.add_argument("--rank", type=positive, default=8, help="(%(default)s)")
    parser.add_argument("--targets", help="such as query,value (all matrix products)")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="leave models and data here")
    options, flags = parse_arguments(parser, "train")
    if options.steps < 2:
        parser.error("--steps must be at least 2, since the first is not timed")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity_error()
    print(
        "| Model | PyTorch, ms a sample | Trusted CPU, ms | Relief | Wall, ms | Set-up, CPU s "
        "| Trusted memory, GiB | Recomputed | Last loss: PyTorch, darknight |\n" + "|---" * 9 + "|"
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for name in options.models:
            print(measure(name, options, flags, folder), flush=True)


if __name__ == "__main__":
    main()
