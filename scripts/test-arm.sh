#!/bin/bash
# Cross-compiles for 64-bit ARM, and runs the kernels' tests and the demo under qemu-user. It adds
# an architecture to the system, so `make test-arm` runs it in one of its own.
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ $(dpkg --print-foreign-architectures) != *arm64* ]]; then
    dpkg --add-architecture arm64
fi
libraries=$(sed -nE 's/^((lib|zlib)\S+-dev).*/\1:arm64/p' scripts/packages-{build,test}.txt |
    grep -v 'mpi\|clblast\|libomp')
scripts/install-packages.sh - <<END
gcc-aarch64-linux-gnu
qemu-user
cmake
ninja-build
pkgconf:arm64
protobuf-c-compiler
$libraries
END

cmake -S . -B build -G Ninja --log-level=WARNING -DDK_WERROR=ON -DDK_TESTS=ON \
    -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
    -DCMAKE_C_COMPILER=aarch64-linux-gnu-gcc -DPKG_CONFIG_EXECUTABLE=/usr/bin/aarch64-linux-gnu-pkg-config \
    -DCMAKE_CROSSCOMPILING_EMULATOR=qemu-aarch64 -DCMAKE_C_FLAGS_RELWITHDEBINFO=-O2
cmake --build build --parallel "$(nproc)" --target kernel-tests darknight darknight-worker
ctest --test-dir build --parallel "$(nproc)" --output-on-failure --no-tests=error --label-regex kernels "$@"

printf '#!/bin/sh\nexec qemu-aarch64 %s "$@"\n' "$PWD/build/bin/darknight-worker" >build/emulated-worker
chmod +x build/emulated-worker
classify() {
    qemu-aarch64 build/bin/darknight infer demo/fashion.onnx demo/photos --top 1 "$@" | cut -f 1,2
}
classify --scheme trusted >build/expected
for options in "exact" "slalom" "lattice --workers 1 --one-owner"; do
    # shellcheck disable=SC2086 # several words
    classify --offload all --worker-program build/emulated-worker --scheme $options | diff build/expected -
    echo "ok: the demo under $options"
done
