"""Sealed data from end to end: its format, runs on it, and what they refuse."""

import hashlib
import io
import json
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import sealed_format as reference
from PIL import Image

from bench.small_job import Chain

ROOT = Path(__file__).resolve().parents[2]
FIXTURES = ROOT / "tests" / "seal" / "format1"
ALONE = ("--scheme", "trusted")


@pytest.fixture(scope="module")
def keys(darknight, tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    shutil.copytree(FIXTURES, folder, dirs_exist_ok=True)
    darknight("keygen", "--seal", folder / "stranger")
    return SimpleNamespace(
        owner=folder / "owner.key",
        trusted=folder / "trusted.key",
        pinned=folder / "trusted.pub",
        stranger=folder / "stranger.key",
    )


@pytest.fixture(scope="module")
def seal(darknight, keys, tmp_path_factory):
    def run(*args, key=keys.owner):
        path = tmp_path_factory.mktemp("sealed") / "data.sealed"
        result = darknight("seal", *args, "--to", keys.pinned, "--seal-key", key, "-o", path)
        run.stdout = result.stdout
        return path

    return run


@pytest.fixture(scope="module")
def arrays(seal, tmp_path_factory):
    """Four chunks, whose ends fall inside samples."""
    folder = tmp_path_factory.mktemp("arrays")
    x = np.random.default_rng(0).normal(size=(70, 3, 8, 8)).astype(np.float32)
    np.save(folder / "x.npy", x)
    return SimpleNamespace(x=x, plain=folder / "x.npy", sealed=seal(folder / "x.npy"))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    chain = Chain(3, 8, 8).conv(3, 4).then("Relu").dense(4 * 8 * 8, 3)
    return chain.save(tmp_path_factory.mktemp("model") / "model.onnx")


def write_photos(root, classes, count=3):
    random = np.random.default_rng(len(classes))
    paths = [root / name / f"{i}.{'png' if i else 'jpg'}" for name in classes for i in range(count)]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(random.integers(0, 256, (60, 70, 3), np.uint8)).save(path)
    return paths


def write_folders(root):
    """The test set lacks the first class, so its own numbering is not the training set's."""
    paths = write_photos(root / "train", ["ant", "bee", "cat"])
    write_photos(root / "test", ["bee", "cat"])
    return root, [path.read_bytes() for path in paths], [0, 0, 0, 1, 1, 1, 2, 2, 2]


def write_cifar(root):
    records = np.random.default_rng(0).integers(0, 256, (9, 3073), np.uint8)
    records[:, 0] %= 3
    records.tofile(root / "data_batch_1.bin")
    records[:4].tofile(root / "test_batch.bin")
    return root, records[:, 1:].reshape(9, 3, 32, 32), records[:, 0]


def write_npz(root):
    x, y = np.random.default_rng(0).normal(size=(9, 3, 8, 8)), np.arange(9) % 3
    np.savez(root / "a.npz", x_train=x, y_train=y, x_test=x[:4], y_test=y[:4])
    return root / "a.npz", x.astype(np.float32), y


def test_sealed_inputs_give_the_same_results_to_their_owner_only(
    darknight, seal, keys, arrays, mirror, infer_alone, tmp_path
):
    content = reference.unseal(arrays.sealed, keys.trusted, reference.INPUTS)
    assert np.array_equal(reference.unpack(content, labelled=False).samples, arrays.x)
    assert arrays.x[0].tobytes()[:16] not in arrays.sealed.read_bytes()
    paths = write_photos(tmp_path / "photos", ["a", "b"])
    photos = seal(tmp_path / "photos")
    assert seal.stdout.splitlines() == [str(path) for path in paths]

    model, result, opened = mirror(3, 8, 8), tmp_path / "y.sealed", tmp_path / "y.npy"
    run = darknight(
        "infer", model, arrays.sealed, photos, *ALONE, "--seal-key", keys.trusted, "-o", result
    )
    assert not run.stdout
    darknight("unseal", result, "--from", photos, "--seal-key", keys.owner, "-o", opened)
    assert opened.read_bytes() == reference.unseal(result, keys.owner, reference.RESULT)
    assert opened.stat().st_mode & 0o077 == 0
    assert np.array_equal(np.load(opened), infer_alone(model, arrays.plain, tmp_path / "photos"))

    forged = tmp_path / "forged"
    parties = [reference.public_bytes(key) for key in (keys.stranger, keys.owner)]
    forged.write_bytes(reference.seal(b"lies", reference.RESULT, *parties, keys.stranger))
    for file, sender, key, code, words in [
        (result, keys.pinned, keys.stranger, 1, "another owner's key"),
        (forged, keys.pinned, keys.owner, 1, "another trusted side's key"),
        (forged, forged, keys.owner, 2, "cannot vouch"),
    ]:
        flags = ["--from", sender, "--seal-key", key, "-o", tmp_path / "no"]
        assert words in darknight("unseal", file, *flags, expect=code).stderr
        assert not (tmp_path / "no").exists()


@pytest.mark.parametrize("write", [write_folders, write_cifar, write_npz])
def test_sealed_training_equals_plain_training(darknight, seal, keys, model, tmp_path, write):
    source, samples, labels = write(tmp_path)
    data, test = seal("--data", source), seal("--test", source)
    found = reference.unpack(reference.unseal(data, keys.owner, reference.DATASET), labelled=True)
    assert list(found.labels) == list(labels) and found.classes == 3
    assert all(np.array_equal(a, b) for a, b in zip(found.samples, samples, strict=True))

    def train(folder, data, test, *more):
        folder.mkdir()
        flags = ["-o", folder / "model", "--metrics", folder / "csv", "--plot", folder / "svg"]
        flags += ["--report", folder / "json", "--epochs", 2, "--batch", 4, "--random-flip"]
        return darknight("train", model, "--data", data, "--test", test, *ALONE, *flags, *more)

    assert "loss" in train(tmp_path / "plain", source, source).stdout
    run = train(tmp_path / "sealed", data, test, "--seal-key", keys.trusted)
    assert not re.search("loss|accuracy", run.stdout + run.stderr)
    opened = {
        path.name: reference.unseal(path, keys.owner, reference.RESULT)
        for path in (tmp_path / "sealed").iterdir()
    }
    assert json.loads(opened.pop("json"))["steps"] == 6
    assert opened == {n: (tmp_path / "plain" / n).read_bytes() for n in ("model", "csv", "svg")}


def test_a_sealed_run_resumes_from_its_own_checkpoint_only(darknight, seal, keys, model, tmp_path):
    source = write_npz(tmp_path)[0]
    data, checkpoint, output = seal("--data", source), tmp_path / "state", tmp_path / "out"
    common = ["train", model, *ALONE, "--batch", 4, "--momentum", 0.9, "-o", output]
    sealed = [*common, "--seal-key", keys.trusted, "--checkpoint", checkpoint, "--resume"]
    darknight(*common, "--data", source, "--steps", 5)
    straight = output.read_bytes()

    darknight(*sealed, "--data", data, "--steps", 2)
    early = checkpoint.read_bytes()
    state = reference.unseal(checkpoint, keys.owner, reference.CHECKPOINT)
    assert "after step 2" in darknight(*sealed, "--data", data, "--steps", 5).stderr
    assert reference.unseal(output, keys.owner, reference.RESULT) == straight

    # With the same samples as bait, another owner must still not inherit the weights.
    theirs = seal("--data", source, key=keys.stranger)
    for content, given, words in [
        (early, theirs, "another owner's key"),
        (state, data, "not a sealed file"),
        (early[:-1], data, "truncated"),
    ]:
        checkpoint.write_bytes(content)
        assert words in darknight(*sealed, "--data", given, "--steps", 5, expect=1).stderr

    flags = [*common, "--seal-key", keys.trusted, "--data", data]
    assert "another owner" in darknight(*flags, "--test", theirs, expect=1).stderr
    diverged = darknight(*flags, "--lr", 1000, "--steps", 9, expect=1).stderr
    assert "diverged" in diverged and not re.search(r"loss is \d", diverged)
    assert "tolerance" in darknight(*flags, "--scheme", "gaussian", expect=4).stderr
    flags += ["--scheme", "exact", "--weights", "public"]
    assert "--weights" in darknight(*flags, expect=4).stderr


def test_a_checkpoint_is_carried_over_to_a_new_key(darknight, seal, keys, model, tmp_path):
    source, old, new = write_npz(tmp_path)[0], tmp_path / "old", tmp_path / "new"
    data, again, output = seal("--data", source), tmp_path / "again", tmp_path / "out"
    train = ["train", model, *ALONE, "--batch", 4, "--momentum", 0.9, "-o", output]
    darknight(*train, "--data", source, "--steps", 4)
    straight = output.read_bytes()
    darknight(*train, "--data", data, "--steps", 2, "--seal-key", keys.trusted, "--checkpoint", old)

    lost = tmp_path / "lost.key"
    lost.write_bytes(bytes(range(256)))
    flags = ["--data", data, "--seal-key", lost, "--offer", tmp_path / "offer"]
    assert "seal --checkpoint" in darknight(*train, *flags, expect=1).stderr
    assert lost.read_bytes() == bytes(range(256))

    stranger = keys.stranger.with_suffix(".pub")
    owner = ["--to", stranger, "--seal-key", keys.owner]
    carry = ["seal", *owner, "-o", new, "--checkpoint"]
    assert "--from" in darknight(*carry, old, expect=2).stderr
    assert "cannot vouch" in darknight(*carry, old, "--from", old, expect=2).stderr
    assert "another trusted side" in darknight(*carry, old, "--from", stranger, expect=1).stderr
    darknight(*carry, output, "--from", data, expect=1)
    darknight(*carry, old, "--from", data, "-o", old, expect=2)
    assert not new.exists()

    darknight(*carry, old, "--from", data)
    darknight("seal", "--data", source, *owner, "-o", again)
    flags = ["--data", again, "--seal-key", keys.stranger, "--checkpoint", new, "--resume"]
    assert "after step 2" in darknight(*train, *flags, "--steps", 4).stderr
    assert reference.unseal(output, keys.owner, reference.RESULT) == straight


def test_nothing_lets_sealed_inputs_out(darknight, seal, keys, arrays, model, refusal, tmp_path):
    sealed = [model, arrays.sealed, "--seal-key", keys.trusted]
    record = ["--record", tmp_path / "seen"]
    for flags in (["--top", 1], ["--accept-leak"], ["--verify", "none"], record):
        assert flags[0] in refusal(*sealed, *flags, expect=4)
    for scheme in ("gaussian", "open"):
        assert "tolerance" in refusal(*sealed, "--scheme", scheme, expect=4)
    assert "--verify" in refusal(*sealed, "--scheme", "exact", "--verify", "redundancy", expect=4)
    assert "do not mix" in refusal(*sealed, arrays.plain)
    assert "another owner's key" in refusal(*sealed, seal(arrays.plain, key=keys.stranger))
    assert "another trusted side's key" in refusal(*sealed, "--seal-key", keys.stranger)
    assert "is read by this run" in refusal(*sealed, "-o", keys.trusted, expect=2)
    audit = darknight("audit", model, arrays.sealed, "-o", tmp_path / "page.html", expect=1)
    assert "sealed" in audit.stderr
    assert not list(tmp_path.iterdir())


def test_seal_refuses_bad_samples_while_their_owner_can_mend_them(
    darknight, keys, arrays, tmp_path
):
    photo = write_photos(tmp_path, ["a"])[1]
    flags = ["--to", keys.pinned, "--seal-key", keys.owner, "-o", tmp_path / "out"]
    assert "separately" in darknight("seal", arrays.plain, photo, *flags, expect=2).stderr
    photo.write_bytes(photo.read_bytes()[:200])
    assert str(photo) in darknight("seal", "--data", tmp_path, *flags, expect=1).stderr
    assert not (tmp_path / "out").exists()


def test_format_1_still_opens(darknight, keys, mirror, tmp_path):
    """tests/data/test_sealed.c opens the stored data sets."""
    flags = ["--seal-key", keys.trusted, "-o", tmp_path / "y", *ALONE]
    darknight("infer", mirror(2, 3), FIXTURES / "inputs.sealed", *flags)
    opened = reference.unseal(tmp_path / "y", keys.owner, reference.RESULT)
    assert np.array_equal(np.load(io.BytesIO(opened)), np.arange(24).reshape(4, 6))


def test_an_offer_binds_the_new_key_and_is_used_only_once_verified(
    darknight, keys, arrays, model, tmp_path
):
    """The device and the verifier are stand-ins: this shows what passes between them and us."""
    device, key, offer = tmp_path / "attestation", tmp_path / "seal.key", tmp_path / "offer.json"
    data, verifier = tmp_path / "data.sealed", tmp_path / "verifier"
    run = ["infer", model, data, *ALONE, "-o", tmp_path / "y", "--seal-key", key, "--offer", offer]
    assert "needs a TEE" in darknight(*run, "--quotes", "none", expect=1).stderr
    assert not key.exists() and not offer.exists()

    device.mkdir()
    (device / "attestation_type").write_text("dcap")
    (device / "user_report_data").touch()
    quote = b"\3\0\2\0" + bytes(1020)
    (device / "quote").write_bytes(quote)
    darknight(*run, "--quotes", device)
    public = reference.public_bytes(key).hex()
    bound = hashlib.sha512(f"darknight sealing key 1 {public}".encode()).digest()
    assert (device / "user_report_data").read_bytes() == bound
    honest = {"version": 1, "sealing_key": public, "tee": "sgx", "quote": quote.hex()}
    assert json.loads(offer.read_text()) == honest

    wanted = f"quote {quote.hex()} {bound.hex()} --measurement {'ab' * 32} "
    verifier.write_text(f'#!/bin/sh\ncase "$*" in *"{wanted}"*) echo "verified: yes";; esac\n')
    verifier.chmod(0o755)

    def seal(to, measurement, expect):
        flags = ["--measurement", measurement, "--collateral", "c.json"] if measurement else []
        flags += ["--to", to, "--seal-key", keys.owner, "-o", data]
        env = {"DARKNIGHT_PYTHON": str(verifier)}
        darknight("seal", arrays.plain, *flags, expect=expect, env=env)
        assert data.exists() == (expect == 0)

    swapped = tmp_path / "swapped.json"
    theirs = reference.public_bytes(keys.stranger).hex()
    swapped.write_text(json.dumps({**honest, "sealing_key": theirs}))
    seal(offer, None, 4)
    seal(offer, "cd" * 32, 4)
    seal(swapped, "ab" * 32, 4)
    seal(keys.pinned, "ab" * 32, 4)
    seal(offer, "ab" * 32, 0)
    darknight(*run, "--quotes", device)
    assert reference.unseal(tmp_path / "y", keys.owner, reference.RESULT).startswith(b"\x93NUMPY")
