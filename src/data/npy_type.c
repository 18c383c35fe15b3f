#include "data/npy_type.h"

#include <stdio.h>
#include <string.h>

static const char *describe_kind(char kind) {
    switch (kind) {
    case 'O':
        return "Python objects";
    case 'c':
        return "complex numbers";
    case 'S':
    case 'U':
        return "text";
    case 'm':
    case 'M':
        return "dates or times";
    default:
        return "an unknown type";
    }
}

dk_npy_code dk_npy_code_of(dk_encoding encoding) {
    dk_npy_code code;
    (void)snprintf(code.text, sizeof code.text, "<%c%zu",
                   encoding.type ? dk_type_describe(encoding.type).name[0] : 'f', encoding.bytes);
    return code;
}

dk_status dk_npy_type_parse(const char *descr, dk_encoding *encoding) {
    const char *code = *descr && strchr("<>|=", *descr) ? descr + 1 : descr;
    /* A file does not say whose long double it holds; like NumPy, take it for this machine's. */
    for (int type = DK_TYPE_UINT64; type >= 0; type--) {
        *encoding =
            type ? dk_encoding_of((dk_type)type) : (dk_encoding){.bytes = sizeof(long double)};
        encoding->swapped = *descr == '>';
        if (encoding->bytes && strcmp(code, dk_npy_code_of(*encoding).text + 1) == 0)
            return DK_OK;
    }
    return dk_fail(DK_ERR_INPUT, "the array holds %s (dtype '%s'); save real numbers, as float32",
                   describe_kind(*code), descr);
}
