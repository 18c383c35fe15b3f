"""Streams a language model's answer to a prompt. Its layers run on a worker that sees neither.

`make generate PROMPT="..."` builds the provider, installs Optimum and runs this.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import onnxruntime
from optimum.onnxruntime import ORTModelForCausalLM
from transformers import AutoTokenizer, TextStreamer

import darknight

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
EXPORTS = Path(__file__).parents[1] / "models"


def exported(model: str) -> Path:
    """A folder that Optimum wrote, or a name on Hugging Face, which is exported once."""
    if any(Path(model).glob("*.onnx")):
        return Path(model)
    folder = EXPORTS / Path(model).name.lower()
    if not folder.exists():
        print(f"Exporting {model} to {folder}", file=sys.stderr)
        EXPORTS.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=EXPORTS) as scratch:
            made = Path(scratch, "export")
            export = [sys.executable, "-m", "optimum.exporters.onnx", "--model", model, str(made)]
            done = subprocess.run(
                [*export, "--task", "text-generation-with-past"], capture_output=True, text=True
            )
            if done.returncode:
                sys.exit(f"{done.stderr[-2000:]}\nOptimum could not export {model}")
            made.rename(folder)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompt", nargs="?", default="Why is the sky blue?")
    parser.add_argument("--model", default=MODEL, help="a name or a folder (%(default)s)")
    parser.add_argument("--tokens", type=int, default=100, help="at most (%(default)s)")
    parser.add_argument("--worker", metavar="HOST:PORT", help="(one that starts on this machine)")
    parser.add_argument("--option", metavar="NAME=VALUE", action="append", default=[])
    arguments = parser.parse_args()
    folder = exported(arguments.model)

    # one_owner is our word that the logits and the cache stay here. The text may go anywhere.
    options = {"scheme": "lattice", "one_owner": True}
    options |= {"worker": arguments.worker} if arguments.worker else {"workers": 1}
    options |= dict(option.partition("=")[::2] for option in arguments.option)
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    model = ORTModelForCausalLM.from_pretrained(
        folder, provider=darknight.register(), provider_options=options, session_options=settings
    )

    tokenizer = AutoTokenizer.from_pretrained(folder)
    if tokenizer.chat_template:
        chat = [{"role": "user", "content": arguments.prompt}]
        inputs = tokenizer.apply_chat_template(
            chat, add_generation_prompt=True, return_dict=True, return_tensors="pt"
        )
    else:
        inputs = tokenizer(arguments.prompt, return_tensors="pt")
    print("Giving the worker the weights...", file=sys.stderr)
    model.generate(
        **inputs,
        max_new_tokens=arguments.tokens,
        do_sample=False,
        pad_token_id=tokenizer.eos_token_id,
        streamer=TextStreamer(tokenizer, skip_prompt=True, skip_special_tokens=True),
    )

    report = darknight.report(model.session)
    tokens = report["provider"]["runs"]
    print(
        f"{tokens} tokens, with {report['offloaded_flop_share']:.0%} of the layers' work "
        f"offloaded. Each took {report['wall_seconds'] / tokens * 1e3:.0f} ms, and "
        f"{report['trusted_cpu_seconds'] / tokens * 1e3:.0f} ms of trusted CPU, after "
        f"{report['setup_wall_seconds']:.0f} s of set-up.",
        file=sys.stderr,
    )


if __name__ == "__main__":
    main()
