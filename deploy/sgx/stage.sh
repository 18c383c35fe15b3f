#!/bin/sh
# Gathers the files that the enclave measures, under the names that the manifest gives them.
set -eu

if [ $# -ne 6 ] || [ ! -f "$3" ]; then
    echo "usage: make sgx MODEL=MODEL.onnx COMMAND='...' [WORKER_KEYS=FOLDER] [CONFIG=FOLDER]" >&2
    exit 2
fi
folder=$1 program=$2 model=$3 worker_keys=$4 config=$5 command=$6

# host/ and keys/ hold a user's data, and stay.
for part in app libraries workers config; do
    rm -rf "${folder:?}/$part"
    mkdir -p "$folder/$part"
done
mkdir -p "$folder/host" "$folder/keys" "$folder/app/bin" "$folder/app/lib/darknight"
cp "$program" "$folder/app/bin/darknight"
# The enclave holds only the modules that its command can use.
case $command in
serve) modules=httpd ;;
*) modules="images webp tiff archives" ;;
esac
for module in $modules; do
    cp "$(dirname "$program")/../lib/darknight/$module.so" "$folder/app/lib/darknight"
done
cp "$model" "$folder/model.onnx"
[ -z "$worker_keys" ] || cp "$worker_keys"/*.pub "$folder/workers"
[ -z "$config" ] || cp -RL "$config"/. "$folder/config"

# Gramine brings its own glibc.
ldd "$program" "$folder"/app/lib/darknight/*.so |
    awk '$2 == "=>" && $1 !~ /^lib(c|m|dl|pthread|rt|resolv)\.so/ { print $3 }' | sort -u |
    while read -r library; do cp "$library" "$folder/libraries"; done

[ -f "$folder/host/identity.key" ] || "$program" keygen "$folder/host/identity" >/dev/null
