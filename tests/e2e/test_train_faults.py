"""What must not change the trained weights: limits, faults, devices and being killed."""

import json
import os
import pty
import re
import signal
import subprocess
import time

import pytest
import train_nets as nets

RECIPE = "--batch 8 --dropout 0.2 --random-crop 1 --random-flip --seed 3"
TRUSTED = f"--scheme trusted --optimizer adam --test data.npz {RECIPE}"
EXACT = f"--offload all --steps 3 {RECIPE}"


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    nets.export(nets.make("resnet"), folder / "model.onnx")
    nets.export(nets.make("resnet", seed=1), folder / "other.onnx")
    nets.save_data(folder / "data.npz", 21)
    nets.save_data(folder / "other.npz", 21, seed=1)
    nets.save_data(folder / "seven.npz", 21, classes=7)
    return folder


def words(flags, model="model.onnx"):
    return ["train", model, "--data", "data.npz", "-o", "out.onnx", *flags.split()]


class Folder:
    """Runs `darknight train` beside the models and data."""

    def __init__(self, darknight, sources, path):
        self.darknight, self.path = darknight, path
        for source in sources.iterdir():
            (path / source.name).symlink_to(source)

    def train(self, flags):
        self.stderr = self.darknight(*words(f"--report r.json {flags}"), cwd=self.path).stderr
        self.report = json.loads((self.path / "r.json").read_text())
        return (self.path / "out.onnx").read_bytes()

    def fail(self, status, flags, **model):
        """Also checks that no file was made, changed or removed, and returns the message."""
        before = self.files()
        message = self.darknight(*words(flags, **model), cwd=self.path, expect=status).stderr
        assert self.files() == before
        return message

    def files(self):
        return {file.name: file.read_bytes() for file in self.path.iterdir()}


@pytest.fixture
def folder(darknight, sources, tmp_path):
    return Folder(darknight, sources, tmp_path)


@pytest.fixture(scope="module")
def exact_model(darknight, sources, tmp_path_factory):
    return Folder(darknight, sources, tmp_path_factory.mktemp("exact")).train(EXACT)


@pytest.mark.parametrize(
    "flags",
    [
        "--workers 4 -k 1 --drill gradient:2",
        "--weights public --workers 5 -k 2 --drill gradient:9",
        "--workers 4 -k 1 --drill die:25",
        "--workers 4 -k 1 --drill change:14",
    ],
)
def test_a_failing_worker_changes_no_weight(folder, exact_model, flags):
    assert folder.train(f"{EXACT} {flags}") == exact_model
    assert len(folder.report["faults"]) == 1


def test_no_weight_changes_when_all_workers_lie(folder, exact_model):
    assert folder.train(f"{EXACT} --drill all=gradient:3") == exact_model
    assert len(folder.report["faults"]) == 3


def test_opencl_workers_train_like_cpu_workers(folder):
    (folder.path / "model.onnx").unlink()
    nets.export(nets.make("smooth"), folder.path / "model.onnx")
    on_cpu = folder.train(EXACT)
    assert "share a GPU" in folder.fail(4, f"{EXACT} --scheme exact --device opencl")
    leaking = f"{EXACT} --scheme exact --weights public --accept-leak -k 1 --device opencl"
    assert folder.train(leaking) == on_cpu
    assert all(worker["device"].startswith("opencl") for worker in folder.report["workers"])


@pytest.mark.parametrize("flags", [f"{TRUSTED} --epochs 2", f"{EXACT} --threads 2"])
def test_the_least_memory_changes_no_weight(folder, flags):
    expected = folder.train(f"{flags} --threads 1")
    assert folder.report["sealed_bytes"] == 0
    least = re.search(r"need (\d+)K", folder.fail(2, f"{flags} --trusted-memory 1K"))[1]
    assert folder.train(f"{flags} --trusted-memory {least}K --scratch .") == expected
    assert folder.report["sealed_bytes"] > 0
    assert folder.report["trusted_memory_bytes"] <= int(least) * 1024


def interrupt(bin_dir, path, flags, number, delay):
    command = [bin_dir / "darknight", *words(f"{flags} --resume --checkpoint-every 1")]
    # A pipe that is full holds the run at the end of its epoch, however slow this test is.
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    os.write(writer, bytes(1 << 21))
    os.set_blocking(writer, True)
    with subprocess.Popen(command, cwd=path, stdout=writer, stderr=subprocess.DEVNULL) as process:
        while not (path / "out.onnx.checkpoint").exists() and process.poll() is None:
            time.sleep(0.001)
        time.sleep(delay)
        process.send_signal(number)
        try:
            assert process.wait(60) == -number
        finally:
            process.kill()
    os.close(reader)
    os.close(writer)


def test_a_killed_run_resumes_to_the_same_weights(folder, bin_dir):
    flags = f"{TRUSTED} --batch 1 --epochs 2 --schedule cosine --metrics m.csv"
    expected = folder.train(f"{flags} --resume")
    assert "no checkpoint" in folder.stderr
    metrics = (folder.path / "m.csv").read_text()
    (folder.path / "out.onnx").unlink()
    for number, delay in [(signal.SIGKILL, 0), (signal.SIGKILL, 0.07), (signal.SIGINT, 0.15)]:
        interrupt(bin_dir, folder.path, flags, number, delay)
        assert not (folder.path / "out.onnx").exists()
    assert "--resume" in folder.fail(2, flags)
    assert folder.train(f"{flags} --resume --threads 2") == expected
    assert folder.report["resumed_after_step"] > 0
    assert (folder.path / "m.csv").read_text() == metrics
    assert "out.onnx.checkpoint" not in folder.files()


def test_a_finished_exact_run_can_be_extended(folder, exact_model):
    folder.train(f"{EXACT} --steps 2 --checkpoint c")
    assert folder.train(f"{EXACT} --checkpoint c --resume") == exact_model
    assert folder.report["samples"] == 5


def test_a_checkpoint_of_another_run_is_refused(folder):
    flags = f"{TRUSTED} --steps 2 --checkpoint c --resume"
    folder.train(flags)
    assert "--batch '8', not '9'" in folder.fail(2, f"{flags} --batch 9")
    assert "raise --epochs or --steps" in folder.fail(2, f"{flags} --steps 1")
    assert "another model" in folder.fail(1, flags, model="other.onnx")
    assert "other data" in folder.fail(1, f"{flags} --data other.npz")
    assert "augmentation" in folder.fail(1, f"{flags} --random-crop 2")
    good = (folder.path / "c").read_bytes()

    def flipped(at):
        return good[:at] + bytes([good[at] ^ 2]) + good[at + 1 :]

    for bad, message in [
        (b"", "not a darknight checkpoint"),
        (good[:16] + b"\x03" + good[17:], "has format 3"),
        (flipped(40), "damaged"),
        (flipped(len(good) // 2), "damaged"),
        (good[:-1], "damaged"),
    ]:
        (folder.path / "c").write_bytes(bad)
        assert message in folder.fail(1, flags)


def test_divergence_keeps_the_last_good_checkpoint(folder):
    flags = f"--scheme trusted {RECIPE} --steps 9 --checkpoint-every 1 --resume"
    folder.train(f"{flags} --steps 2 --checkpoint c")
    message = folder.fail(1, f"{flags} --checkpoint c --lr 1e8")
    assert "diverged at step 4" in message
    assert "c holds step 2" in message
    assert folder.train(f"{flags} --checkpoint c") == folder.train(flags)


@pytest.mark.parametrize(
    ("status", "flags", "message"),
    [
        (4, "--scheme gaussian", "--accept-leak"),
        (4, "--scheme open", "--accept-leak"),
        (2, "--scheme slalom", "slalom"),
        (2, "--lr fast", "--lr"),
        (2, "--optimizer adam --momentum 0.5", "--momentum is for"),
        (2, "--scheme trusted --freeze nothing", "names no parameter"),
        (2, "--scheme trusted --freeze *", "nothing to train"),
        (2, "--scheme trusted --metrics data.npz", "is read by this run"),
        (2, "--scheme trusted --checkpoint out.onnx", "two outputs"),
        (1, "--scheme trusted --data seven.npz", "label"),
    ],
)
def test_bad_settings_are_refused_with_a_reason(folder, status, flags, message):
    assert message in folder.fail(status, flags)


def test_a_terminal_shows_the_loss_and_the_time_left(folder, darknight):
    reader, terminal = pty.openpty()
    flags = words("--scheme trusted --epochs 2")
    darknight(*flags, cwd=folder.path, stdout=terminal, stderr=terminal, env={"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    while b"steps in" not in shown:
        shown += os.read(reader, 1 << 16)
    os.close(reader)
    assert re.search(rb"\] 1/2 .* left  loss \d", shown)


def test_a_run_locks_its_files_until_it_is_killed(folder, bin_dir):
    (folder.path / "link.onnx").symlink_to("out.onnx")
    before = set(folder.path.iterdir())
    flags = f"{TRUSTED} --checkpoint held --checkpoint-every 100000"
    command = [bin_dir / "darknight", *words(f"{flags} --epochs 10000")]
    with subprocess.Popen(command, cwd=folder.path, stdout=subprocess.PIPE) as first:
        try:
            assert first.stdout.readline().startswith(b"epoch 1")
            first.send_signal(signal.SIGSTOP)
            for output, checkpoint, busy in [
                ("out.onnx", "free", "out.onnx"),
                ("link.onnx", "free", "link.onnx"),
                ("free.onnx", "./held", "./held"),
            ]:
                second = [*words(f"{TRUSTED} --steps 1 --resume"), "--checkpoint", checkpoint]
                second[second.index("out.onnx")] = output
                message = folder.darknight(*second, cwd=folder.path, expect=1).stderr
                assert f"another run is writing {busy}" in message
            second[second.index("./held")] = "free"
            folder.darknight(*second, cwd=folder.path)
        finally:
            first.kill()
    assert {path.name for path in set(folder.path.iterdir()) - before} <= {
        "free",
        "free.onnx",
        "held",
    }
    folder.train(f"{flags} --epochs 1000 --steps 300 --resume")
