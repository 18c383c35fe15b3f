#!/bin/bash
# Usage: make-venv.sh FOLDER
# Makes the Python environment of the tests and linters, in a folder of the checkout. It takes from
# PyPI only what the system lacks, because PyTorch from there is several gigabytes.
set -euo pipefail
cd "$(dirname "$0")/.."

python=/usr/bin/python3
wanted=(-r requirements-dev.txt)
options=()
if ! $python -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    python=python3.11 # ONNX Runtime has no current release for 3.10
fi
if [[ $python == /* && -d /usr/lib/python3/dist-packages/torchvision ]]; then
    options+=(--system-site-packages)
else
    wanted+=(-r requirements-torch.txt)
fi
for tool in clang-format clang-tidy; do
    command -v $tool-14 >/dev/null || wanted+=("$tool==14.0.6")
done

$python -m venv "${options[@]}" "$1"
"$1/bin/pip" install --quiet --disable-pip-version-check "${wanted[@]}"
for site in "$1"/lib/python3*/site-packages; do
    echo ../../../.. >"$site/darknight.pth" # lets any script import from bench/ and tools/
    if [[ -d $site/clang_tidy ]]; then # that package lacks the compiler's own headers
        scripts/fetch-conda.sh clang-headers "$site/clang_tidy/data/lib"
        openmp=(/usr/lib/llvm-*/lib/clang/*/include/omp.h)
        cp "${openmp[0]}" "$site/clang_tidy/data/lib/clang/14.0.6/include"
    fi
done
