#!/bin/bash
# Usage: check-exports.sh LIBRARY HEADER
# Fails unless the shared library exports exactly the header's DK_API functions.
set -euo pipefail

# A declaration's name may be on its second line.
declared=$(grep -zoP '\nDK_API [^(]*\b\Kdk_\w+(?=\()' "$2" | tr '\0' '\n' | sort)
exported=$(nm --dynamic --defined-only --just-symbols "$1" | sed 's/@.*//' | sort)
diff --unified=0 --label "declared in $2" --label "exported by $1" \
    <(echo "$declared") <(echo "$exported")
