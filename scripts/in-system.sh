#!/bin/bash
# Usage: in-system.sh ROOT SYSTEM COMMAND...
# Runs a command as root in a minimal Debian or Ubuntu, such as trixie or noble. The system is made
# in the folder ROOT unless it is there. The command starts in /src, a copy of the working tree
# whose build/ and .venv/ last from one call to the next.
set -euo pipefail

checkout=$(realpath "$(dirname "$0")/..")
root=$(realpath --canonicalize-missing "$1")
system=$2
shift 2
if ((EUID != 0)); then
    echo "Only root can enter another system; run this through sudo" >&2
    exit 1
fi

bootstrap() {
    local options=(--variant=apt "--include=make,ca-certificates")
    "$checkout/scripts/install-packages.sh" "$checkout/scripts/packages-systems.txt"
    mkdir -p "$(dirname "$root")"
    if grep -q ",$system," /usr/share/distro-info/ubuntu.csv; then
        local keys=/usr/share/keyrings/ubuntu-archive-keyring.gpg
        if [[ ! -f $keys ]]; then # Debian 12 does not package them, but 13 does
            rm -rf "$root.keys"
            mmdebstrap --quiet --variant=extract --include=ubuntu-keyring trixie "$root.keys"
            keys=$root.keys$keys
        fi
        options+=("--components=main,universe" --keyring="$keys")
    fi
    # The host's own certificate authorities come along, for networks that need them.
    mmdebstrap --quiet "${options[@]}" --dpkgopt=force-unsafe-io \
        --setup-hook="mkdir -p $root/usr/local/share &&
            cp -r /usr/local/share/ca-certificates $root/usr/local/share" "$system" "$root"
    rm -rf "$root.keys"
    mkdir "$root/src"
}

[[ -d $root/src ]] || bootstrap
cp --remove-destination /etc/resolv.conf /etc/hosts "$root/etc"
find "$root/src" -mindepth 1 -maxdepth 1 ! -name build ! -name .venv -exec rm -rf {} +
git -C "$checkout" ls-files -z --cached --others --exclude-standard |
    tar -C "$checkout" --null --files-from=- --ignore-failed-read --create | tar -C "$root/src" --extract

# The mounts exist only for the command, so ROOT is always safe to delete. `ip netns` needs / to
# be a mount of its own.
# shellcheck disable=SC2016 # the variables belong to the inner shell
exec unshare --mount bash -ec 'mount --bind "$0" "$0"
    for folder in proc sys dev; do mount --rbind /$folder "$0/$folder"; done
    exec chroot "$0" env --ignore-environment --chdir=/src HOME=/root LANG=C.UTF-8 \
        PATH=/usr/sbin:/usr/bin:/sbin:/bin PIP_CERT=/etc/ssl/certs/ca-certificates.crt "$@"' "$root" "$@"
