"""Runs clang-tidy on all cores: each file once for each instruction set it is built for."""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

Command = dict[str, str]

# At the default of 225,000 steps a function, some files take half a minute each.
ANALYSER_BUDGET = [
    f"--extra-arg={word}" for word in ("-Xclang", "-analyzer-config", "-Xclang", "max-nodes=10000")
]
# Otherwise libgcrypt's header asks for the sanitizers' own, which clang-tidy comes without.
NO_SANITIZERS = "--extra-arg=-fno-sanitize=all"


def distinct_commands(build: Path, files: set[Path]) -> list[Command]:
    chosen: dict[tuple[str, ...], Command] = {}
    for command in json.loads((build / "compile_commands.json").read_text(encoding="utf-8")):
        if Path(command["file"]).resolve() in files:
            instruction_set = re.findall(r"-DDK_BUILD_\w+", command["command"])
            chosen.setdefault((command["file"], *instruction_set), command)
    return list(chosen.values())


def is_clean(program: str, command: Command) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "compile_commands.json").write_text(json.dumps([command]), encoding="utf-8")
        result = subprocess.run(
            [program, "--quiet", *ANALYSER_BUDGET, NO_SANITIZERS, "-p", folder, command["file"]],
            capture_output=True,
            text=True,
            check=False,
        )
    if result.returncode != 0:
        print(result.stdout + result.stderr, flush=True)
    return result.returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--program", default="clang-tidy-14")
    parser.add_argument("build", type=Path)
    parser.add_argument("files", nargs="+", type=Path)
    arguments = parser.parse_args()

    files = {file.resolve() for file in arguments.files}
    commands = distinct_commands(arguments.build, files)
    if unbuilt := files - {Path(command["file"]).resolve() for command in commands}:
        sys.exit(f"not part of {arguments.build}: {' '.join(sorted(map(str, unbuilt)))}")
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        clean = sum(pool.map(partial(is_clean, arguments.program), commands))
    print(f"clang-tidy: {clean} of {len(commands)} clean")
    sys.exit(clean != len(commands))


if __name__ == "__main__":
    main()
