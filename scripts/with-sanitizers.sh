#!/bin/bash
# Usage: with-sanitizers.sh COMMAND...
# Runs a program that was built without the sanitizers, such as Python, so that it can load a library
# that was built with them. Leaks are not looked for.
set -euo pipefail

# AddressSanitizer must find the C++ library when it starts, or a thrown exception ends the program.
LD_PRELOAD="$(cc -print-file-name=libasan.so) $(cc -print-file-name=libstdc++.so.6)" \
    ASAN_OPTIONS=detect_leaks=0 exec "$@"
