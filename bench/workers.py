"""Starts listening workers on this machine, for benchmarks and tests."""

import re
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

START_SECONDS = 60


@dataclass(frozen=True)
class KeyPair:
    private: Path
    public: Path


@dataclass(frozen=True)
class Worker:
    process: subprocess.Popen[bytes]
    address: str
    key: KeyPair
    log: Path


@dataclass(frozen=True)
class Cluster:
    key: KeyPair
    workers: list[Worker]
    link_dir: Path | None = None

    def flags(self) -> list[str]:
        """Options that make darknight use every worker, each as a domain of its own."""
        flags = ["--key", str(self.key.private)]
        flags += ["--link-dir", str(self.link_dir)] if self.link_dir else []
        for domain, worker in enumerate(self.workers):
            flags += ["--trust", str(worker.key.public), "--worker", f"d{domain}={worker.address}"]
        return flags

    def options(self) -> dict[str, Any]:
        """The same, for a session in Python."""
        options: dict[str, Any] = {
            "key": self.key.private,
            "trust": [worker.key.public for worker in self.workers],
            "worker": [f"d{index}={each.address}" for index, each in enumerate(self.workers)],
        }
        return options | ({"link_dir": self.link_dir} if self.link_dir else {})


def make_key(bin_dir: Path, name: Path) -> KeyPair:
    subprocess.run([bin_dir / "darknight", "keygen", name], check=True, capture_output=True)
    return KeyPair(Path(f"{name}.key"), Path(f"{name}.pub"))


def wait_for_address(process: subprocess.Popen[bytes], log: Path) -> str:
    deadline = time.monotonic() + START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        if found := re.search(r"listening on (\S+:\d+)\D", log.read_text(encoding="utf-8")):
            return found[1]
        time.sleep(0.02)
    raise RuntimeError(f"the worker did not start listening: {log.read_text(encoding='utf-8')}")


@contextmanager
def listening_worker(
    bin_dir: Path,
    key: KeyPair,
    trust: Path,
    *flags: str,
    listen: str = "127.0.0.1:0",
    launcher: Sequence[str] = (),
) -> Iterator[Worker]:
    """Runs a worker until the block ends. `launcher` is a prefix such as `ip netns exec NAME`."""
    log = key.private.with_suffix(".log")
    options = ["--listen", listen, "--key", str(key.private), "--trust", str(trust), *flags]
    with log.open("wb") as output:
        process = subprocess.Popen(
            [*launcher, bin_dir / "darknight-worker", *options],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )
    try:
        yield Worker(process, wait_for_address(process, log), key, log)
    finally:
        process.kill()
        process.wait()


@contextmanager
def loopback_cluster(
    bin_dir: Path, folder: Path, count: int, *flags: str, link_dir: Path | None = None
) -> Iterator[Cluster]:
    """Runs `count` workers that trust one new key. Keys and logs go to `folder`."""
    owner = make_key(bin_dir, folder / "owner")
    keys = [make_key(bin_dir, folder / f"worker-{index}") for index in range(count)]
    flags += ("--link-dir", str(link_dir)) if link_dir else ()
    with ExitStack() as stack:
        workers = [
            stack.enter_context(listening_worker(bin_dir, k, owner.public, *flags)) for k in keys
        ]
        yield Cluster(owner, workers, link_dir)
