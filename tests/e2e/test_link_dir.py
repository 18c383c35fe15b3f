"""--link-dir: shares through files that both sides map, with honest and hostile peers."""

import itertools
import json
import os
import shutil
import stat
import struct
import subprocess
import threading
from contextlib import ExitStack
from pathlib import Path

import conversation as wire
import numpy as np
import pytest

from bench.small_job import Chain, Job
from bench.workers import listening_worker, make_key

pytest_plugins = ["runs"]

RELEASE = Path(__file__).parent / "release1"
OWNER = ["--key", RELEASE / "owner.key"]
P = 3_368_562_317
OFFER, UPLOAD, FORWARD, ATTACH = 1, 2, 3, 5
GREETING, READY, MISSING, RESULT, FAILURE = 1, 2, 3, 4, 5


@pytest.fixture
def links(tmp_path):
    """Whatever a test does, no file is left."""
    folder = tmp_path / "links"
    folder.mkdir()
    yield folder
    assert not list(folder.iterdir())


@pytest.fixture
def start(bin_dir, tmp_path):
    """Starts a worker in a domain of its own, and returns it with the flags that use it."""
    numbers = itertools.count()
    with ExitStack() as stack:

        def one(*flags):
            name = f"w{next(numbers)}"
            key = make_key(bin_dir, tmp_path / name)
            worker = stack.enter_context(
                listening_worker(bin_dir, key, RELEASE / "owner.pub", *flags)
            )
            return worker, [*OWNER, "--trust", key.public, "--worker", f"{name}={worker.address}"]

        yield one


def kinds_of_link(report):
    return [worker["link"] for worker in report["workers"]]


@pytest.mark.parametrize("flags", ["--scheme slalom --threads 2", "--scheme exact --workers 2"])
def test_the_output_is_the_same(run_job, small_job, small_output, start, links, flags):
    run = run_job(small_job, flags, *start("--link-dir", links)[1], "--link-dir", links)
    assert np.array_equal(run.output, small_output) and run.report["private"]
    assert kinds_of_link(run.report)[0] == "link-dir" and "TLS" not in run.stderr


def test_lattice_runs_on_one_worker(run_job, small_job, start, links):
    run = run_job(
        small_job, "--scheme lattice", *start("--link-dir", links)[1], "--link-dir", links
    )
    np.testing.assert_allclose(run.output, small_job.expected, atol=2e-2)
    assert kinds_of_link(run.report) == ["link-dir"] and run.report["private"]


def test_training_survives_a_lie(darknight, start, links, tmp_path):
    shutil.copytree(RELEASE.with_name("checkpoint1"), tmp_path, dirs_exist_ok=True)
    train = "train model.onnx --data data.npz --batch 4 --steps 1 -k 1 --workers 3 --offload all"
    train += " --scheme exact -o out.onnx --report report.json"
    worker = start("--link-dir", links, "--drill", "gradient:1")[1]
    darknight(*train.split(), *worker, "--link-dir", links, cwd=tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())
    assert kinds_of_link(report) == ["link-dir", "local", "local", "local"]
    assert [(fault["worker"], fault["kind"]) for fault in report["faults"]] == [(0, "wrong")]


@pytest.mark.parametrize(
    ("theirs", "more", "words"),
    [
        (None, "", "started without --link-dir"),
        ("elsewhere", "", "elsewhere, is another folder"),
        ("links", "--verify redundancy", "--verify redundancy"),
    ],
)
def test_a_link_falls_back_to_tls(
    run_job, small_job, small_output, start, links, theirs, more, words
):
    worker = start(*(["--link-dir", links.with_name(theirs)] if theirs else []))[1]
    run = run_job(
        small_job, f"--scheme exact --workers 2 -k 1 {more}", *worker, "--link-dir", links
    )
    assert np.array_equal(run.output, small_output)
    assert kinds_of_link(run.report)[0] == "tls" and run.stderr.count(words) == 1


def test_a_client_without_the_flag_uses_tls(run_job, small_job, start, links):
    run = run_job(small_job, "--scheme slalom", *start("--link-dir", links)[1])
    assert kinds_of_link(run.report) == ["tls"]


def test_a_bad_folder_is_named(run_job, small_job, start, links, bin_dir):
    flags = [*start("--link-dir", links)[1], "--link-dir", links / "typo"]
    assert (
        f"cannot make a file in {links}/typo"
        in run_job(small_job, "--scheme slalom", *flags, expect=1).stderr
    )
    assert "unused" in run_job(small_job, "--scheme slalom", "--link-dir", links).stderr
    command = [bin_dir / "darknight-worker", "--listen", "127.0.0.1:0", "--link-dir", __file__]
    command += [*OWNER, "--trust", RELEASE / "owner.pub"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1 and "is not a folder" in result.stderr


@pytest.mark.parametrize("admits_it", [True, False])
def test_workers_that_can_read_one_folder_are_one_domain(
    run_job, small_job, start, links, admits_it
):
    workers = start("--link-dir", links)[1] + start(*admits_it * ["--link-dir", links])[1]
    assert run_job(small_job, "--scheme exact", *workers).report["domains"] == 2
    run = run_job(small_job, "--scheme exact", *workers, "--link-dir", links, record=True, expect=4)
    assert "same link folder" in run.stderr and not list(run.seen.rglob("*.npy"))


# ---- A worker written from the comments in src/wire/message.c and link_dir.c ----


def answer(kind, sequence=0, payload=0, features=0):
    opening = struct.pack("<4sHHIQ", b"DKNW", 1, kind, sequence, payload)
    return (opening + b"cpu" * (kind == GREETING)).ljust(wire.ANSWER - 1, b"\0") + bytes([features])


class StandIn:
    """Computes dense layers through the folder. `meddle` runs before and after each answer."""

    def __init__(self, folder, meddle=lambda *_: None):
        self.folder, self.meddle = folder, meddle
        self.files, self.shares, self.calls = [], [], itertools.count(1)

    def attach(self, stack, name):
        paths = [self.folder / f"darknight-{name.hex()}.{end}" for end in ("request", "reply")]
        self.files += [
            (path.suffix, stat.S_IMODE(path.stat().st_mode), path.stat().st_size) for path in paths
        ]
        request, reply = (stack.enter_context(path.open("r+b", 0)).fileno() for path in paths)
        os.pwrite(reply, os.pread(request, 16, 0), 0)
        return request, reply

    def __call__(self, link):
        link.send(answer(GREETING, features=1))
        layers = {}
        with ExitStack() as stack:
            while header := link.read(wire.REQUEST):
                kind, sequence, size, handle, _, items = struct.unpack_from("<6xHIQIII", header)
                if kind == ATTACH:
                    try:
                        request, reply = self.attach(stack, header[96:112])
                    except FileNotFoundError:  # a run that gives up removes them at once
                        return
                    self.meddle("attach", 0, request, reply)
                    link.send(answer(READY, sequence))
                elif kind == OFFER:
                    offered, outputs = handle, struct.unpack_from("<I", header, 88)[0]
                    link.send(answer(MISSING, sequence))
                elif kind == UPLOAD:
                    layers[offered] = np.frombuffer(link.read(size), "<i2").reshape(outputs, -1)
                    link.send(answer(READY, sequence))
                else:
                    assert kind == FORWARD and not any(
                        os.fstat(fd).st_nlink for fd in (request, reply)
                    )
                    x = np.frombuffer(os.pread(request, size, 0).ljust(size, b"\0"), "<u4")
                    self.shares.append(x)
                    y = (x.reshape(items, -1).astype(np.int64) @ layers[handle].T % P).astype("<u4")
                    os.pwrite(reply, y.tobytes(), 0)
                    call = next(self.calls)
                    self.meddle("before", call, request, reply)
                    link.send(answer(RESULT, sequence, y.nbytes))
                    self.meddle("after", call, request, reply)


@pytest.fixture(scope="module")
def dense_job(tmp_path_factory):
    chain = Chain(256).dense(256, 128).then("Relu").dense(128, 8)
    return Job(tmp_path_factory.mktemp("dense"), chain, 6)


@pytest.fixture
def run_against(bin_dir, dense_job, links, tmp_path):
    """Returns the result of the run, which has given the right answer if its status is 0."""

    def run(stand_in, inputs=None):
        output = tmp_path / "y.npy"
        command = [bin_dir / "darknight", "infer", dense_job.model, inputs or dense_job.inputs]
        command += ["--scheme", "slalom", "--offload", "all", "--link-dir", links, "-o", output]
        command += [*OWNER, "--trust", RELEASE / "worker.pub", "--timeout", "3", "--worker"]
        with wire.stand_in_worker(RELEASE / "worker.key", tmp_path, stand_in) as (address, _):
            result = subprocess.run(
                [*command, address], capture_output=True, text=True, timeout=300
            )
        assert result.returncode in (0, 1, 3) and "Sanitizer" not in result.stderr, result.stderr
        assert output.exists() == (result.returncode == 0)
        if output.exists() and not inputs:
            np.testing.assert_allclose(np.load(output), dense_job.expected, atol=5e-3)
        return result

    return run


def test_the_folder_shows_only_noise(run_against, dense_job, links, tmp_path):
    np.save(tmp_path / "zeros.npy", np.zeros_like(dense_job.samples))
    first, second = StandIn(links), StandIn(links)
    assert (
        run_against(first).returncode == run_against(second, tmp_path / "zeros.npy").returncode == 0
    )
    assert sorted(first.files) == sorted(second.files) and {f[1] for f in first.files} == {0o600}
    for seen in first, second:
        shares = np.concatenate(seen.shares)
        assert len(shares) == 6 * (256 + 128) and len(set(shares)) > len(shares) - 5
        assert abs(np.mean(abs(shares / P - 0.5)) - 0.25) < 0.03


def test_a_folder_with_a_group_opens_its_files_to_that_group(run_against, links):
    links.chmod(0o2770)
    stand_in = StandIn(links)
    assert run_against(stand_in).returncode == 0
    assert {file[:2] for file in stand_in.files} == {(".request", 0o640), (".reply", 0o660)}


@pytest.mark.parametrize("files", ["request", "reply", "request reply"])
@pytest.mark.parametrize("moment", ["attach", "before"])
def test_truncation_is_a_fault_and_no_crash(run_against, links, files, moment):
    def truncate(now, _, request, reply):
        for name, fd in ("request", request), ("reply", reply):
            if now == moment and name in files:
                os.ftruncate(fd, 0)

    result = run_against(StandIn(links, truncate))
    assert any(words in result.stderr for words in ("truncated", "does not arrive", "wrong result"))


def test_a_run_recovers_from_one_truncation(run_against, links):
    def truncate(now, call, request, _):
        if (now, call) == ("before", 1):
            os.ftruncate(request, 0)

    result = run_against(StandIn(links, truncate))
    assert result.returncode == 0 and "truncated" in result.stderr


def test_a_request_rewritten_to_fit_a_lie_does_not_pass(run_against, links):
    def rewrite(now, _, *files):
        for fd in files if now == "before" else ():
            os.pwrite(fd, bytes(6 * 256 * 4), 0)

    assert run_against(StandIn(links, rewrite)).returncode == 3


def test_memory_that_keeps_changing_gives_no_wrong_answer(run_against, links):
    done, threads = threading.Event(), []

    def scribble(fds):
        random = np.random.default_rng(0)
        while not done.is_set():
            os.pwrite(fds[random.integers(2)], random.bytes(4), 16 + 4 * int(random.integers(128)))
        for fd in fds:
            os.close(fd)

    def meddle(now, _, *files):
        if now == "attach":
            threads.append(threading.Thread(target=scribble, args=[[*map(os.dup, files)]]))
            threads[-1].start()

    try:
        run_against(StandIn(links, meddle))
    finally:
        done.set()
    assert [thread.join() for thread in threads]


# ---- A client written from the same comments ----

NAME = bytes(range(16))
ATTACHING = struct.pack("<4sHHIQ76x32s", b"DKNW", 1, ATTACH, 1, 0, NAME)


def ask(link, request):
    link.send(request)
    header = link.read(wire.ANSWER)
    return header[6], header[20:].rstrip(b"\0").decode()


@pytest.fixture
def client(start, links, tmp_path):
    """A link to a real worker, and its two files, of which only the request's exists."""
    request, reply = (links / f"darknight-{NAME.hex()}.{end}" for end in ("request", "reply"))
    request.write_bytes(NAME.ljust(4096, b"\0"))
    worker = start("--link-dir", links)[0]
    with wire.connect(worker.address, RELEASE / "owner.key", tmp_path) as link:
        assert link.read(wire.ANSWER)[-1] == 1
        yield link, request, reply
    assert worker.process.poll() is None


@pytest.mark.parametrize("plant", [os.symlink, os.link, lambda _, path: os.mkfifo(path)])
def test_a_worker_writes_through_no_link(client, tmp_path, plant):
    link, request, reply = client
    victim = tmp_path / "victim"
    victim.write_bytes(b"v" * 4096)
    plant(victim, reply)
    assert ask(link, ATTACHING)[0] == MISSING
    assert victim.read_bytes() == b"v" * 4096
    request.unlink()
    reply.unlink()


def test_a_worker_removes_the_files_and_survives_their_truncation(client):
    link, request, reply = client
    reply.write_bytes(bytes(4096))
    turns = wire.read_recording(RELEASE / "open.wire")[1]
    with request.open("r+b", 0) as shares, reply.open("rb", 0) as results:
        assert ask(link, ATTACHING)[0] == READY and results.read(16) == NAME
        assert [ask(link, asked)[0] for asked, _ in turns[:2]] == [MISSING, READY]
        forward, recorded = turns[2]
        shares.write(forward[wire.REQUEST :])
        assert ask(link, forward[: wire.REQUEST])[0] == RESULT
        wanted = np.frombuffer(recorded[wire.ANSWER :], "<f4")
        found = np.frombuffer(os.pread(results.fileno(), wanted.nbytes, 0), "<f4")
        np.testing.assert_allclose(found, wanted, atol=1e-5)
        shares.truncate(0)
        kind, text = ask(link, forward[: wire.REQUEST])
        assert kind == FAILURE and "truncated" in text
