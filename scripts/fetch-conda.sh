#!/bin/bash
# Usage: fetch-conda.sh NAME FOLDER
# Puts parts of conda-forge's packages in FOLDER, unless they are there. It needs no Conda.
set -euo pipefail

# Each list holds a package, its SHA-256 and the paths to take. Only oneDNN holds machine code.
case $1 in
onnxruntime)
    parts=("onnxruntime-cpp-1.24.2-hc421db2_0_cpu
        b7bfb985994f2fd5efec3e513e07f4ee54b5b452db93f9e3c377fbffc4a1561c
        include/onnxruntime/core/session/onnxruntime_c_api.h
        include/onnxruntime/core/session/onnxruntime_ep_c_api.h")
    ;;
onnx)
    parts=("onnx-1.14.0-py310ha3deec4_1
        f02f43d463e6f826c553d020bcade419bf291372e9ab188d8efd9bbd87a2cc4d
        lib/python3.10/site-packages/onnx/onnx.proto
        lib/python3.10/site-packages/onnx/backend/test/data")
    ;;
onednn)
    parts=("onednn-3.13.4-omp_h64ed1e9_0
        9fd0ca36c2983d40bc07b14eecfaca6f9fafdf078f0ef5c45f6491d2cf1140d7 include lib"
        "libstdcxx-16.2.0-h934c35e_7
        fa7018298629fc429971fffd6ecba3d27a7b02e4e890d6a93ea01ffebe8cb745 lib")
    ;;
clang-headers)
    parts=("clang-14-14.0.6-default_h7634d5b_1
        d0f2fd7ac5da6e0f5e9c890aee7691fa525af5682a28d43cf4d2e7fc9244ccf5 lib/clang")
    ;;
simde)
    parts=("simde-0.8.2-h297d8ca_0
        d152e4d14dd6b328c8020da542af08f68a6ee9db05c534926c9f576755ce654d include/simde")
    ;;
*)
    echo "There is no part called $1; see $0" >&2
    exit 1
    ;;
esac

take() {
    local package=$1 sha256=$2 url=https://conda.anaconda.org/conda-forge/linux-64/$1.conda
    shift 2
    curl --fail --silent --show-error --location --retry 3 --output package.conda "$url"
    if ! sha256sum --check --status <<<"$sha256  package.conda"; then
        echo "$url does not have the expected SHA-256, so it was not used" >&2
        exit 1
    fi
    # CMake unpacks both zip and zstd.
    cmake -E tar xf package.conda
    cmake -E tar xf "pkg-$package.tar.zst" "$@"
    cp --archive "$@" "$folder"
}

folder=$(realpath --canonicalize-missing "$2")
cmp --quiet "$folder/fetched" <<<"${parts[*]}" && exit
work=$(mktemp --directory)
trap 'rm -rf "$work"' EXIT
cd "$work"
mkdir -p "$folder"
for part in "${parts[@]}"; do
    read -ra words <<<"${part//$'\n'/ }"
    take "${words[@]}"
done
echo "${parts[*]}" >"$folder/fetched"
