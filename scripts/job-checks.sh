# shellcheck shell=bash
# The main job, run from an installed darknight, for check-install.sh and check-wheel.sh. They set
# $checkout, and start in an empty folder.
# shellcheck disable=SC2154

unset DARKNIGHT_LIBRARY LD_LIBRARY_PATH PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1
cp -r "$checkout"/demo/{fashion.onnx,photos} "$checkout/examples" .

# Shows a command's output only if it fails.
quietly() {
    "$@" >log 2>&1 || { tail -n 50 log >&2 && false; }
}

# Writes inputs, and the classes that ONNX Runtime gives them. $1 is a Python that has it.
make_samples() {
    "$1" - >expected <<'END'
import numpy as np, onnxruntime
x = np.kron(np.random.default_rng(8).normal(size=(8, 1, 4, 4)), np.ones((1, 3, 7, 7))).astype("f4")
np.save("x.npy", x)
x.tofile("x.f32")
print(*onnxruntime.InferenceSession("fashion.onnx").run(None, {"image": x})[0].argmax(1), sep="\n")
END
}

# Each demo photo is named after its class, and the model gets at least 12 of the 16 right.
check_program() {
    quietly "$1" infer fashion.onnx photos "${@:2}" --offload all --top 1 --report report.json
    python3 - <<'END'
import json, re
report = json.load(open("report.json"))
assert report["private"] and report["offloaded_flop_share"] > 0.99, report
rows = [line.lower().split("\t") for line in open("log") if "\t" in line]
right = sum(re.search(r"([a-z-]+)-\d", row[0])[1] in row[1].replace(" ", "-") for row in rows)
assert len(rows) == 16 and right >= 12, rows
END
}

# $1 is a Python, and $2 an example for it to run.
check_example() {
    quietly "$1" "examples/$2" fashion.onnx x.npy
    grep -x '[0-9]' log | diff expected -
    grep -q '100% was offloaded' log
}

check_binding() {
    check_example "$1" infer.py
    quietly "$1" -m darknight.attest --help
}

check_environment() {
    check_binding "$1/bin/python"
    check_program "$1/bin/darknight"
    check_program "$1/bin/darknight" --workers 1 --one-owner
    quietly "$1/bin/darknight-worker" --probe
}
