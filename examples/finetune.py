"""Fine-tunes all-MiniLM-L6-v2 with LoRA on one untrusted worker, and again in PyTorch with peft.

The task is to tell from a noun's definition which of ten categories it belongs to. Definitions and
categories are those of WordNet 3.0 (copyright 2006 Princeton University, under the WordNet
licence), from Debian's wordnet-base. Both runs start from the same head and adapters, and take the
same batches. It fails unless their test accuracies are within one point. Run it with: make finetune
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import numpy.typing as npt
import onnx
import peft
import torch
import transformers

import darknight

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
# By the number of WordNet's lexicographer file.
CATEGORIES = {
    4: "act",
    5: "animal",
    6: "artifact",
    8: "body",
    10: "communication",
    13: "food",
    15: "location",
    18: "person",
    20: "plant",
    27: "substance",
}
TOKENS, BATCH, RATE, RANK, ALPHA, TARGETS = 32, 16, 3e-3, 8, 16, ["query", "value"]

Data = tuple[dict[str, torch.Tensor], torch.Tensor]
Run = tuple[list[float], list[float], float]  # each step's loss and accuracy, and the test accuracy


def load_wordnet(folder: Path, *counts: int) -> list[Data]:
    """Disjoint, shuffled sets of definitions, in which the categories take turns."""
    definitions: dict[int, set[str]] = {number: set() for number in CATEGORIES}
    for line in (folder / "data.noun").read_text().splitlines():
        if not line.startswith(" ") and (number := int(line.split()[1])) in CATEGORIES:
            definitions[number].add(line.partition("|")[2].partition('; "')[0].strip())
    random = np.random.default_rng(0)
    pools = [iter(random.permutation(sorted(texts))) for texts in definitions.values()]
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    sets = []
    for count in counts:
        labels = random.permutation(np.arange(count) % len(CATEGORIES))
        texts = [str(next(pools[label])) for label in labels]
        inputs = tokenizer(
            texts, padding="max_length", truncation=True, max_length=TOKENS, return_tensors="pt"
        )
        sets.append((dict(inputs), torch.from_numpy(labels)))
    return sets


def train_privately(model: torch.nn.Module, data: Data, test: Data, output: Path) -> Run:
    inputs, labels = data
    training = darknight.train(
        darknight.from_torch(model, {name: x[:2] for name, x in inputs.items()}),
        inputs,
        labels,
        test=test,
        output=output,
        labels=list(CATEGORIES.values()),
        workers=1,
        lora=RANK,
        lora_alpha=ALPHA,
        lora_targets=TARGETS,
        optimizer="adamw",
        lr=RATE,
        schedule="cosine",
        batch=BATCH,
        no_shuffle=True,
    )
    report, steps = training.report, training.history
    print(f"scheme {report['scheme']}, {report['offloaded_flop_share']:.2%} of FLOPs offloaded")
    accuracy = report["test_accuracy"]
    return [step.loss for step in steps], [step.accuracy for step in steps], accuracy


def split_mix(seed: npt.ArrayLike, index: npt.ArrayLike) -> npt.NDArray[np.uint64]:
    """SplitMix64, from which darknight draws new weights."""
    x = np.array(seed, np.uint64) + (np.array(index, np.uint64, ndmin=1) + 1) * 0x9E3779B97F4A7C15
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9
    x = (x ^ (x >> 27)) * 0x94D049BB133111EB
    return np.asarray(x ^ (x >> 31), np.uint64)


def copy_first_adapters(model: torch.nn.Module, trained: Path) -> None:
    """Starts each A where darknight did: at the draw whose rows span most of the layer's change."""
    merged = [onnx.numpy_helper.to_array(t).T for t in onnx.load(trained).graph.initializer]
    seeds = split_mix(split_mix(0, 0), range(len(merged)))
    for layer in model.modules():
        if isinstance(layer, peft.tuners.lora.Linear):
            base = layer.weight.numpy()
            changes = (weights - base for weights in merged if weights.shape == base.shape)
            change = min(changes, key=lambda change: float(np.linalg.norm(change)))
            width = change.shape[1]
            draws = (split_mix(seeds[:, None], range(RANK * width)) >> 11) * 2.0**-52 - 1
            starts = draws.reshape(-1, RANK, width) / width**0.5
            best = np.linalg.norm(starts @ change.T, axis=(1, 2)).argmax()
            layer.lora_A["default"].weight.data = torch.tensor(starts[best], dtype=torch.float32)


def train_in_pytorch(model: Any, data: Data, test: Data, trained: Path) -> Run:
    def batches(inputs: dict[str, torch.Tensor], labels: torch.Tensor) -> Any:
        for rows in torch.arange(len(labels)).split(BATCH):
            logits = model(**{name: x[rows] for name, x in inputs.items()}).logits
            yield logits, labels[rows]

    config = peft.LoraConfig(r=RANK, lora_alpha=ALPHA, target_modules=TARGETS)
    peft.inject_adapter_in_model(config, model).eval()
    model.classifier.requires_grad_(True)
    copy_first_adapters(model, trained)
    optimizer = torch.optim.AdamW(model.parameters(), RATE, weight_decay=0)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, -(-len(data[1]) // BATCH))
    losses, accuracies = [], []
    for logits, labels in batches(*data):
        loss = torch.nn.functional.cross_entropy(logits, labels)
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
        losses.append(loss.item())
        accuracies.append((logits.argmax(1) == labels).float().mean().item())
    with torch.no_grad():
        right = sum(int((logits.argmax(1) == labels).sum()) for logits, labels in batches(*test))
    return losses, accuracies, right / len(test[1])


def plot(runs: dict[str, Run], path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    styles = [("#0072b2", "-", "o"), ("#d55e00", "--", "x")]
    for (name, run), (colour, line, marker) in zip(runs.items(), styles, strict=True):
        losses, accuracies, tested = run
        steps = np.arange(1, len(losses) + 1)
        recent = [100 * np.mean(accuracies[max(step - 10, 0) : step]) for step in steps]
        left.plot(steps, losses, line, color=colour, label=name)
        right.plot(steps, recent, line, color=colour)
        right.plot(steps[-1], 100 * tested, marker, color=colour, label=f"test: {tested:.2%}")
    left.set(xlabel="Step", ylabel="Loss of each batch", ylim=0)
    right.set(xlabel="Step", ylabel="Accuracy of the last 10 batches, %", ylim=(0, 100))
    left.legend(frameon=False)
    right.legend(frameon=False, loc="lower right")
    figure.suptitle(f"all-MiniLM-L6-v2 with LoRA of rank {RANK}, on WordNet's noun categories")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="a folder for finetune.onnx and finetune.png")
    parser.add_argument("--wordnet", type=Path, default=Path("/usr/share/wordnet"))
    parser.add_argument("--samples", type=int, default=1600, help="to train on (%(default)s)")
    parser.add_argument("--tests", type=int, default=2000, help="to test on (%(default)s)")
    options = parser.parse_args()
    if not (options.wordnet / "data.noun").is_file():
        parser.error(f"{options.wordnet} has no data.noun; install wordnet-base, or give --wordnet")
    options.output.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    data, test = load_wordnet(options.wordnet, options.samples, options.tests)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        MODEL, num_labels=len(CATEGORIES)
    )
    runs = {}
    for name, train in ("darknight, one worker", train_privately), ("PyTorch", train_in_pytorch):
        began = time.monotonic()
        runs[name] = train(model, data, test, options.output / "finetune.onnx")
        print(f"{name}: test accuracy {runs[name][2]:.2%} after {time.monotonic() - began:.0f} s")
    plot(runs, options.output / "finetune.png")
    print(f"the model and the curves are in {options.output}")
    ours, theirs = (run[2] for run in runs.values())
    if abs(ours - theirs) > 0.01:
        sys.exit("the accuracies differ by more than one point")


if __name__ == "__main__":
    main()
