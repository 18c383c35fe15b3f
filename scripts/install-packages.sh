#!/bin/bash
# Usage: install-packages.sh LIST...
# Installs those of the listed Debian packages that are missing, through sudo unless run as root.
# After a package's name, -RELEASE leaves it out on that release, and +RELEASE on all others.
set -euo pipefail

if ! command -v apt-get >/dev/null; then
    echo "No apt-get here: install your system's versions of the packages in $*" >&2
    exit 0
fi

# shellcheck source=/dev/null
release=$(source /etc/os-release && echo "${UBUNTU_CODENAME:-${VERSION_CODENAME:-unknown}}")
listed=$(sed 's/#.*//; s/$/ /' "$@" |
    awk -v release="$release " '!index($0, " -" release) && (!/ \+/ || index($0, " +" release)) { print $1 }')
missing=()
for package in $listed; do
    state=$(dpkg-query --show --showformat='${db:Status-Status}\n' "$package" 2>/dev/null || true)
    grep -qx installed <<<"$state" || missing+=("$package")
done
((${#missing[@]})) || exit 0

apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
if ((EUID != 0)); then
    if ! command -v sudo >/dev/null; then
        echo "Packages are missing. As root, run: apt-get install ${missing[*]}" >&2
        exit 1
    fi
    apt=(sudo "${apt[@]}")
fi

echo "Installing ${missing[*]}" >&2
"${apt[@]}" update || echo "apt-get update failed; trying the package lists at hand" >&2
"${apt[@]}" install --yes --no-install-recommends "${missing[@]}"
