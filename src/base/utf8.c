#include "base/utf8.h"

#include <string.h>

size_t dk_utf8_decode(const char *text, size_t available, uint32_t *code) {
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    const unsigned char *bytes = (const unsigned char *)text;
    if (available == 0)
        return 0;
    const unsigned lead = bytes[0];
    const size_t length = lead < 0x80 ? 1 : lead < 0xC0 ? 0 : lead < 0xE0 ? 2 : lead < 0xF0 ? 3 : 4;
    if (length == 0 || length > available || lead > 0xF4)
        return 0;
    uint32_t value = length == 1 ? lead : lead & (0x7FU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xC0) != 0x80)
            return 0;
        value = value << 6 | (bytes[i] & 0x3FU);
    }
    if (value < least[length] || value > 0x10FFFF || (value >= 0xD800 && value < 0xE000))
        return 0;
    if (code)
        *code = value;
    return length;
}

bool dk_is_printable(uint32_t code) {
    const bool control = code < 0x20 || (code >= 0x7F && code < 0xA0);
    const bool reorders = (code >= 0x2028 && code <= 0x202E) || (code >= 0x2066 && code <= 0x2069);
    const bool direction_mark = code == 0x061C || code == 0x200E || code == 0x200F;
    return !control && !reorders && !direction_mark;
}

void dk_text_make_printable(char *text) {
    const char *from = text;
    const char *end = text + strlen(text);
    while (from < end) {
        uint32_t code = 0;
        const size_t length = dk_utf8_decode(from, (size_t)(end - from), &code);
        if (length && dk_is_printable(code)) {
            memmove(text, from, length);
            text += length;
        } else {
            *text++ = '?';
        }
        from += length ? length : 1;
    }
    *text = '\0';
}
