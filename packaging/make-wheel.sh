#!/bin/bash
# Usage: make-wheel.sh FOLDER
# Builds a manylinux wheel in FOLDER. It carries the libraries that it needs, and their licences.
set -euo pipefail
cd "$(dirname "$0")/.."

mkdir -p "$1"
folder=$(realpath "$1")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1 SKBUILD_BUILD_DIR=${SKBUILD_BUILD_DIR:-$folder/wheel}
/usr/bin/python3 -m venv "$folder/pip"
PATH=$folder/pip/bin:$PATH
pip install --quiet -r packaging/requirements-wheel.txt
pip wheel --no-deps --wheel-dir "$work/plain" .

# A confined worker may read the libraries in ../lib. Those of CUDA and MPI must match the machine.
auditwheel repair --lib-sdir /_native/lib --wheel-dir "$work/repaired" \
    --exclude 'libcud*' --exclude 'libcublas*' --exclude 'libmpi*' "$work"/plain/*.whl 2>"$work/log" ||
    { cat "$work/log" >&2 && false; }
wheel unpack --dest "$work/tree" "$work"/repaired/*.whl >/dev/null
cd "$work"/tree/*

licences=$(echo ./*.dist-info)/licenses/bundled
mkdir "$licences"
# shellcheck source=/dev/null
system=$(source /etc/os-release && echo "$PRETTY_NAME")
cat >"$licences/README" <<END
These libraries come from $system, changed only in their names and search paths.
Each line gives the file, its licence in this folder, and the version of its source package, which
"apt-get source NAME=VERSION" fetches on that system.

END
for library in darknight/_native/lib/lib*; do
    library=${library##*/}
    [[ $library == libdarknight* ]] && continue
    original=$(sed -E 's/-[0-9a-f]{8}\././' <<<"$library")
    package=$(dpkg-query --search "*/$(cc -dumpmachine)/$original" | sed -n '1s/: .*//p')
    cp --dereference "/usr/share/doc/${package%:*}/copyright" "$licences/${package%:*}"
    dpkg-query --show --showformat="$library\t\${Package}\t\${source:Package}=\${source:Version}\n" "$package"
done >>"$licences/README"
cp --recursive --dereference /usr/share/common-licenses "$licences" # which those files refer to

rm -f "$folder"/darknight-*.whl
wheel pack --dest-dir "$folder" .
