#!/bin/bash
# Usage: fetch-onnxruntime.sh FOLDER
# Puts ONNX Runtime's C headers in FOLDER, from conda-forge's package. They serve every CPU.
set -euo pipefail

package=onnxruntime-cpp-1.24.2-hc421db2_0_cpu
sha256=b7bfb985994f2fd5efec3e513e07f4ee54b5b452db93f9e3c377fbffc4a1561c
url=https://conda.anaconda.org/conda-forge/linux-64/$package.conda
headers=include/onnxruntime/core/session

folder=$(realpath --canonicalize-missing "$1")
work=$(mktemp --directory)
trap 'rm -rf "$work"' EXIT
cd "$work"
curl --fail --silent --show-error --location --retry 3 --output package.conda "$url"
if ! sha256sum --check --status <<<"$sha256  package.conda"; then
    echo "$url does not have the expected SHA-256, so it was not used" >&2
    exit 1
fi
# CMake unpacks both zip and zstd.
cmake -E tar xf package.conda
cmake -E tar xf "pkg-$package.tar.zst" $headers
mkdir -p "$folder"
cp $headers/onnxruntime_ep_c_api.h $headers/onnxruntime_c_api.h "$folder"
