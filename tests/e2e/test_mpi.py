"""Training under mpirun: ranks against one trusted side, and against a hostile carrier."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
from onnx import numpy_helper

from bench.ranks import mpirun
from bench.scaling import resnet, save_data
from bench.workers import loopback_cluster, make_key

SHIM_SOURCE = Path(__file__).parents[1] / "ranks" / "shim" / "shim.c"
# Of 13 samples, this makes a batch that 2 and 4 do not divide, and one that leaves ranks idle.
UNEVEN = "--batch 11 --lr 0.1"
ALONE = f"--scheme trusted {UNEVEN}"


def weights(path):
    tensors = onnx.load(str(path)).graph.initializer
    return np.concatenate([numpy_helper.to_array(t).ravel() for t in tensors])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mpi")
    resnet(8, [8, 16], 1).save(folder / "model.onnx")
    save_data(folder / "data.npz", 13, 8)
    subprocess.run(["mpicc", "-shared", "-fPIC", SHIM_SOURCE, "-o", folder / "shim.so"], check=True)
    return folder


@pytest.fixture
def train(bin_dir, files, tmp_path):
    """Runs in the test's folder, with no key set up. Each of `others` is one more rank's flags."""

    def run(ranks, flags, *more, expect=0, shim=None, others=(), program=bin_dir / "darknight"):
        command = [program, "train", files / "model.onnx", "--data", files / "data.npz"]
        command += ["-o", "out.onnx", "--report", "report.json", *flags.split(), *more]
        sanitizer = f"{os.environ.get('ASAN_OPTIONS', '')}:verify_asan_link_order=0"
        preload = shim and {"LD_PRELOAD": files / "shim.so", "ASAN_OPTIONS": sanitizer, **shim}
        if others:  # not with mpirun's colon, on which Debian 13's crashes
            cases = "".join(f'{n}) exec "$@" {own};; ' for n, own in enumerate(others, ranks))
            script = f'case $OMPI_COMM_WORLD_RANK in {cases}*) exec "$@";; esac'
            command = ["sh", "-c", script, "sh", *command]
        words = [*mpirun(ranks + len(others), preload), *command] if ranks else command
        output = tmp_path / "out.onnx"
        output.unlink(missing_ok=True)
        result = subprocess.run(
            words,
            cwd=tmp_path,
            env={**os.environ, "XDG_CONFIG_HOME": str(tmp_path)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=300,
            check=False,
        )
        assert result.returncode == expect, result.stderr
        assert not re.search("Sanitizer|runtime error:", result.stderr), result.stderr
        if expect:
            assert not output.exists()
            return result
        return SimpleNamespace(
            change=weights(output) - weights(files / "model.onnx"),
            report=json.loads((tmp_path / "report.json").read_text()),
            stdout=result.stdout,
            stderr=result.stderr,
        )

    return run


def distance(run, reference):
    return np.linalg.norm(run.change - reference.change) / np.linalg.norm(reference.change)


def test_four_ranks_make_the_update_of_one(train, files):
    flags = [ALONE, "--test", files / "data.npz", "--dropout", "0.3", "--random-flip"]
    one, four = train(0, *flags), train(4, *flags)
    assert distance(four, one) < 1e-5
    for name in ("loss", "test_loss", "test_accuracy", "samples"):
        assert four.report[name] == pytest.approx(one.report[name], rel=1e-5)
    assert len(four.stdout.splitlines()) == len(one.stdout.splitlines()) == 1
    assert len(four.stderr.splitlines()) == len(one.stderr.splitlines())
    assert len(four.report["ranks"]) == 4
    for rank in four.report["ranks"]:
        gradients = four.report["steps"] * one.change.nbytes
        assert 1.4 * gradients < rank["bytes_to_ranks"] < 2 * gradients


def test_two_ranks_with_workers_of_their_own(train, tmp_path):
    flags = f"{UNEVEN} --offload all --weights public -k 1 --record seen --drill 1=change:3"
    two = train(2, flags)
    assert distance(two, train(0, ALONE)) < 2e-3
    assert all(any(tmp_path.glob(f"seen/rank-{rank}/worker-0/*.npy")) for rank in (0, 1))
    assert [rank["worker_faults"] for rank in two.report["ranks"]] == [1, 1]
    assert "darknight: rank 1: worker 1" in two.stderr
    assert two.stderr.count("not against root") == 1


def test_four_ranks_share_remote_workers_whose_keys_cannot_join(train, bin_dir, tmp_path):
    with loopback_cluster(bin_dir, tmp_path, 3) as cluster:
        flags = [f"{UNEVEN} --offload all", *cluster.flags()]
        four = train(4, *flags)
        refused = train(2, *flags, "--rank-trust", cluster.workers[1].key.public, expect=4)
    assert distance(four, train(0, ALONE)) < 2e-3
    sent = [rank["bytes_to_workers"] for rank in four.report["ranks"]]
    assert min(sent) > 0 and sum(sent) == four.report["bytes_to_workers"]
    assert "both a worker's and a rank's" in refused.stderr


def holds_numbers(recording):
    """Whether it has, at any offset, a run of floats or doubles of the size that gradients have."""
    for dtype, run in ((np.dtype("f4"), 24), (np.dtype("f8"), 8)):
        for offset in range(dtype.itemsize):
            count = (len(recording) - offset) // dtype.itemsize
            size = np.abs(np.frombuffer(recording, dtype, count, offset))
            with np.errstate(invalid="ignore"):
                likely = (size == 0) | ((size > 1e-9) & (size < 1e5))
            if np.convolve(likely, np.ones(run), "valid").max() == run:
                return True
    return False


SEND_IN_THE_CLEAR = """
import ctypes, sys
mpi = ctypes.CDLL(sys.argv[1], ctypes.RTLD_GLOBAL)
message, request = open(sys.argv[2], "rb").read(), ctypes.c_void_p()
byte, world, nobody = mpi.ompi_mpi_byte, mpi.ompi_mpi_comm_world, -2
mpi.MPI_Init(None, None)
mpi.MPI_Isend(message, len(message), byte, nobody, 0, world, ctypes.byref(request))
mpi.MPI_Finalize()
"""


def test_mpi_is_handed_no_plaintext(train, bin_dir, files, tmp_path):
    module = bin_dir.parent / "lib" / "darknight" / "mpi.so"
    symbols = subprocess.check_output(["nm", "-D", "--undefined-only", module], text=True)
    harmless = "Init_thread Finalize Comm_set_errhandler Comm_rank Comm_size Testall Get_count"
    assert set(re.findall(r"MPI_(\w+)", symbols)) == {"Isend", "Irecv", *harmless.split()}

    flags = "--scheme trusted --batch 13 --lr 1 --momentum 0"
    gradient = -train(2, flags, shim={"SHIM_RECORD": "sent"}).change
    for rank in (0, 1):
        recording = (tmp_path / f"sent.{rank}").read_bytes()
        assert len(recording) > gradient.nbytes
        assert not holds_numbers(recording)

    # The control: a scrap of that gradient, sent among the same ciphertext, is found.
    (tmp_path / "leaky").write_bytes(recording[:1001] + gradient[:32].tobytes() + recording[1001:])
    control = [sys.executable, "-c", SEND_IN_THE_CLEAR, files / "shim.so", tmp_path / "leaky"]
    subprocess.run([*mpirun(1, {"SHIM_RECORD": tmp_path / "control"}), *control], check=True)
    assert holds_numbers((tmp_path / "control.0").read_bytes())


@pytest.mark.parametrize("fault", ["change:30", "replay:30"])
def test_a_changed_or_replayed_message_stops_the_run(train, fault):
    result = train(2, ALONE, shim={"SHIM_FAULT": fault}, expect=3)
    assert "a message from rank 1 was changed, replayed or lost" in result.stderr


def test_other_ranks_resume_after_one_dies(train, tmp_path):
    flags = f"{ALONE} --steps 6 --checkpoint-every 1"
    killed = train(2, flags, shim={"SHIM_FAULT": "die:250"}, expect=128 + 9)
    assert "add --resume" in killed.stderr
    resumed = train(3, flags, "--resume")
    assert 0 < resumed.report["resumed_after_step"] < 6
    assert not (tmp_path / "out.onnx.checkpoint").exists()
    assert distance(resumed, train(0, flags)) < 1e-4


def test_ranks_refuse_to_differ(train, tmp_path):
    result = train(1, ALONE, others=["--lr 0.2"], expect=2)
    assert "1 of 2 ranks had another --lr" in result.stderr
    save_data(tmp_path / "other.npz", 12, 8)
    assert "other training data" in train(1, ALONE, others=["--data other.npz"], expect=1).stderr


def test_a_rank_with_its_own_key_must_be_pinned(train, bin_dir, tmp_path):
    make_key(bin_dir, tmp_path / "second")
    second = ["--rank-key second.key --rank-trust darknight/rank.pub"]
    stranger = train(1, ALONE, others=["--rank-key second.key"], expect=1)
    assert "not pinned as a rank's" in stranger.stderr
    assert train(1, ALONE, "--rank-trust", "second.pub", others=second).report["steps"] == 2


def test_ranks_never_train_apart_or_on_sealed_data(train, bin_dir, tmp_path, darknight):
    (tmp_path / "bin").mkdir()
    bare = shutil.copy(bin_dir / "darknight", tmp_path / "bin")
    assert "built without mpi" in train(2, ALONE, program=bare, expect=2).stderr

    for party in ("owner", "trusted"):
        darknight("keygen", "--seal", tmp_path / party)
    save_data(tmp_path / "private.npz", 13, 8)
    seal = "seal --data private.npz --seal-key owner.key --to trusted.pub -o data.sealed"
    darknight(*seal.split(), cwd=tmp_path)
    sealed = train(2, f"{ALONE} --data data.sealed --seal-key trusted.key", expect=4)
    assert "sealed data with one rank" in sealed.stderr


def test_local_workers_get_all_cores_and_nothing_of_mpi(bin_dir, files, tmp_path):
    command = [bin_dir / "darknight", "train", files / "model.onnx", "--data", files / "data.npz"]
    command += "-o out.onnx --epochs 100000 --offload all --weights public -k 1".split()
    launcher = [*mpirun(2), "--bind-to", "core:overload-allowed"]
    environment = {**os.environ, "XDG_CONFIG_HOME": str(tmp_path)}
    with subprocess.Popen(
        [*launcher, *command],
        cwd=tmp_path,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
    ) as job:
        try:
            assert job.stdout.readline().startswith(b"epoch 1")
            workers = [worker for rank in children(job.pid) for worker in children(rank)]
            assert len(workers) == 6
            for worker in workers:
                assert os.sched_getaffinity(worker) == os.sched_getaffinity(0)
                folder = Path(f"/proc/{worker}")
                held = [(folder / name).read_text() for name in ("environ", "maps")]
                held += [os.readlink(fd) for fd in (folder / "fd").iterdir()]
                assert not re.search("OMPI_|PMIX_|libmpi|vader|/ompi[.]", "".join(held))
        finally:
            job.terminate()
            job.communicate()
    assert not (tmp_path / "out.onnx").exists()


def children(parent):
    listing = subprocess.check_output(["pgrep", "--parent", str(parent)])
    return [int(word) for word in listing.split()]
