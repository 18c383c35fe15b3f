"""Parts that are the table of one of the scripts in bench/."""

import subprocess
import sys
from dataclasses import dataclass
from typing import Any

from bench.evaluation.common import ROOT, Settings

CURRENT_PYTHON = str(ROOT / ".venv-current" / "bin" / "python")


@dataclass(frozen=True)
class Script:
    block: str
    command: str
    short: str = ""  # further arguments, for the short form
    python: str = sys.executable

    def measure(self, settings: Settings) -> Any:
        module, *words = self.command.split()
        words = [word.replace("PHOTOS", str(settings.photos)) for word in words]
        command = [self.python, "-m", f"bench.{module}", *(self.short.split() * settings.short)]
        return subprocess.check_output([*command, *words], cwd=ROOT, text=True)

    def render(self, output: Any) -> dict[str, str]:
        return {self.block: "\n".join(line for line in output.splitlines() if line[:1] == "|")}
