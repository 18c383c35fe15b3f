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
# shellcheck source=scripts/job-checks.sh
source "$checkout/scripts/job-checks.sh"
# With ccache, the three builds then share their objects.
export TMPDIR=$work SKBUILD_BUILD_DIR=build/wheel CCACHE_NOHASHDIR=1
export CCACHE_BASEDIR=${CCACHE_BASEDIR:-$work}

git clone --quiet "$checkout" source

quietly make -C source deb BUILD=build/deb
quietly "${as_root[@]}" apt-get install --yes --no-install-recommends ./source/build/deb/*.deb
check_program /usr/bin/darknight
echo "ok: the .deb"

python3 -m venv from-git
quietly from-git/bin/pip install onnxruntime
make_samples from-git/bin/python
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

quietly make -C source wheel
"$checkout/scripts/check-wheel.sh" source/build/*.whl

quietly from-git/bin/pip install "git+file://$work/source"
check_environment from-git
check_program from-git/bin/darknight --device opencl --scheme slalom
echo "ok: pip install git+file://..."
