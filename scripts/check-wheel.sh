#!/bin/bash
# Usage: check-wheel.sh WHEEL
# Installs the wheel in a new environment outside the checkout, and runs private inference by the
# command line, by Session and through the provider. `make wheel-check` runs it in a bare system.
set -euo pipefail

checkout=$(realpath "$(dirname "$0")/..")
wheel=$(realpath "$1")
"$checkout/scripts/install-packages.sh" "$checkout/scripts/packages-wheel.txt"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
# shellcheck source=scripts/job-checks.sh
source "$checkout/scripts/job-checks.sh"

/usr/bin/python3 -m venv venv
quietly venv/bin/pip install "${wheel}[attest,provider]"
venv/bin/python -c 'import dcap_qvl'
make_samples venv/bin/python
check_environment venv
venv/bin/python - <<'END' | diff expected -
import darknight, numpy
options = {"offload": "all", "workers": 1, "one_owner": True}
session = darknight.InferenceSession("fashion.onnx", **options)
assert session.get_providers()[0] == "DarknightExecutionProvider"
print(*session.run(None, {"image": numpy.load("x.npy")})[0].argmax(1), sep="\n")
END
# The example needs a later ONNX Runtime than Python 3.10 has.
[[ -d venv/lib/python3.10 ]] || check_example venv/bin/python provider.py

# Every other part must find its libraries too, and none that manylinux does not promise.
promised='linux-vdso|ld-linux|lib(c|m|dl|rt|pthread|resolv|gcc_s|stdc\+\+|z)\.so'
native=$(echo "$work"/venv/lib/python3*/site-packages/darknight/_native)
for part in "$native"/{bin/*,lib/libdarknight*,lib/darknight/*}; do
    [[ $part == */cuda.so || $part == */mpi.so ]] && continue
    if ldd -r "$part" 2>&1 | grep -Ev "=> $native/|$promised"; then
        echo "${part#"$native"/} needs the above, which the wheel does not carry" >&2
        exit 1
    fi
done
echo "ok: $(basename "$wheel"), with $(venv/bin/python --version)"
