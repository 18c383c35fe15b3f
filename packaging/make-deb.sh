#!/bin/bash
# Usage: make-deb.sh BUILD_DIR
# Packs a finished build as BUILD_DIR/darknight_VERSION_ARCH.deb. Needs no root.
set -euo pipefail
umask 022

source=$(realpath "$(dirname "$0")/..")
build=$(realpath "$1")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
root=debian/darknight

DESTDIR=$work/$root cmake --install "$build" --prefix /usr --strip >/dev/null
mv $root/usr/share/zsh/{site-functions,vendor-completions}
python=/usr/lib/python3/dist-packages/darknight
install -D -m 644 -t $root$python "$source"/python/darknight/{*.py,py.typed}
rm $root$python/{__main__,_programs}.py # they start a wheel's own programs
gzip -9n $root/usr/share/man/man1/*
version=$($root/usr/bin/darknight --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
size=$(du -sk $root | cut -f1)

mkdir $root/DEBIAN
touch debian/control # dpkg-shlibdeps wants one
modules=$root/usr/lib/darknight
depends=$(dpkg-shlibdeps -O $root/usr/bin/* "$root/usr/lib/libdarknight.so.$version" \
    $modules/{images,webp,tiff,archives,httpd,curl}.so)

# Nobody has to install the libraries of GPUs or MPI.
suggests="bash-completion, python3-numpy"
if [[ -f $modules/opencl.so ]]; then
    suggests+=", libclblast1, ocl-icd-libopencl1 | libopencl1, opencl-icd"
fi
if [[ -f $modules/mpi.so ]]; then
    suggests+=", openmpi-bin"
fi
if [[ -f $modules/cuda.so ]]; then
    major=$(objdump -p $modules/cuda.so | sed -n 's/.*NEEDED *libcublas\.so\.//p')
    suggests+=", libcublas$major | libcublas.so.$major"
fi

(cd $root && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
echo "activate-noawait ldconfig" >$root/DEBIAN/triggers
printf '#!/bin/sh\nrm -rf %s/__pycache__\n' $python >$root/DEBIAN/prerm
chmod 755 $root/DEBIAN/prerm
echo "libdarknight 0 darknight (>= $version)" >$root/DEBIAN/shlibs
cat >$root/DEBIAN/control <<END
Package: darknight
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The darknight authors} <${DEBEMAIL:-root@localhost}>
Installed-Size: $size
Depends: ${depends#shlibs:Depends=}
Suggests: $suggests
Section: science
Priority: optional
Description: private, verified neural networks on untrusted accelerators
 Runs and trains ONNX models. A trusted side keeps the data, sends blinded
 shares to untrusted workers for the linear layers, and checks their results.
 .
 This package holds both programs, the C library, its header and the Python
 binding.
END
dpkg-deb --root-owner-group --build $root "$build/darknight_${version}_$architecture.deb"
