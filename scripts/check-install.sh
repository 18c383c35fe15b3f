#!/bin/bash
# Builds the last commit outside the checkout, and runs private inference from each way of
# installing it. It installs and removes the .deb, so it needs root or sudo; pip needs the network.
set -euo pipefail

checkout=$(realpath "$(dirname "$0")/..")
as_root=(env)
((EUID == 0)) || as_root=(sudo)
if dpkg-query --status darknight &>/dev/null; then
    echo "The darknight package is installed, and this check would remove it; remove it first" >&2
    exit 1
fi

work=$(mktemp -d)
trap '"${as_root[@]}" dpkg --purge darknight &>/dev/null; rm -rf "$work"' EXIT
cd "$work"
unset DARKNIGHT_LIBRARY LD_LIBRARY_PATH PYTHONPATH
# With ccache, the three builds then share their objects.
export TMPDIR=$work SKBUILD_BUILD_DIR=build/wheel CCACHE_NOHASHDIR=1
export CCACHE_BASEDIR=${CCACHE_BASEDIR:-$work} PIP_DISABLE_PIP_VERSION_CHECK=1

# Shows a command's output only if it fails.
quietly() {
    "$@" >log 2>&1 || { tail -n 50 log >&2 && false; }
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

check_binding() {
    quietly "$1" source/examples/infer.py fashion.onnx x.npy
    grep -x '[0-9]' log | diff expected -
    grep -q '100% was offloaded' log
    quietly "$1" -m darknight.attest --help
}

check_environment() {
    check_binding "$1/bin/python"
    check_program "$1/bin/darknight"
    quietly "$1/bin/darknight-worker" --probe
}

git clone --quiet "$checkout" source
cp -r source/demo/{fashion.onnx,photos} .

quietly make -C source deb BUILD=build/deb
quietly "${as_root[@]}" apt-get install --yes --no-install-recommends ./source/build/deb/*.deb
check_program /usr/bin/darknight
echo "ok: the .deb"

quietly make -C source wheel
python3 -m venv from-wheel
quietly from-wheel/bin/pip install "$(echo source/build/*.whl)[attest,provider]"
from-wheel/bin/python -c 'import dcap_qvl'
from-wheel/bin/python - <<'END'
import numpy as np
x = np.kron(np.random.default_rng(8).normal(size=(8, 1, 4, 4)), np.ones((1, 3, 7, 7)))
np.save("x.npy", x)
x.astype(np.float32).tofile("x.f32")
END
quietly /usr/bin/darknight infer fashion.onnx x.npy --scheme trusted -o y.npy
from-wheel/bin/python -c 'import numpy; print(*numpy.load("y.npy").argmax(1), sep="\n")' >expected

check_binding /usr/bin/python3
echo "ok: the .deb's Python package"

read -ra flags < <(pkg-config --cflags --libs darknight)
cc source/examples/infer.c "${flags[@]}" -o infer
./infer fashion.onnx <x.f32 2>log | diff expected -
echo "ok: a C program built with pkg-config"

quietly cmake -S source/examples -B example -G Ninja
quietly cmake --build example
example/infer fashion.onnx <x.f32 2>log | diff expected -
echo "ok: a C program built with find_package"

# The wheels must manage without it.
quietly "${as_root[@]}" dpkg --purge darknight
test ! -e /usr/bin/darknight-worker -a ! -e /usr/lib/python3/dist-packages/darknight

check_environment from-wheel
check_program from-wheel/bin/darknight --device opencl --scheme slalom
quietly from-wheel/bin/python source/examples/provider.py fashion.onnx x.npy
grep -x '[0-9]' log | diff expected -
echo "ok: $(basename source/build/*.whl)"

python3 -m venv from-git
quietly from-git/bin/pip install "git+file://$work/source"
check_environment from-git
echo "ok: pip install git+file://..."
