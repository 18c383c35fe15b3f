#include "base/text.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <locale.h>
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void dk_text_append(char *text, size_t capacity, const char *format, ...) {
    const size_t used = strlen(text);
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text + used, capacity - used, format, arguments);
    va_end(arguments);
}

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

bool dk_text_is_formula(const char *text) {
    text += strspn(text, " ");
    /* A spreadsheet drops the quotes around a cell before it looks at it. */
    if (!*text || !strchr("=+-@\"", *text))
        return false;
    const bool signed_number =
        (*text == '+' || *text == '-') && !text[1 + strspn(text + 1, "0123456789.")];
    return !signed_number;
}

dk_status dk_parse_integer(const char *text, int64_t least, int64_t most, int64_t *value) {
    char *end = NULL;
    errno = 0;
    const long long parsed = strtoll(text, &end, 10);
    if (end == text || *end || errno || parsed < least || parsed > most)
        return dk_fail(DK_ERR_USAGE, "'%s' is not a whole number from %" PRId64 " to %" PRId64,
                       text, least, most);
    *value = parsed;
    return DK_OK;
}

static double leading_real(const char *text, char **end) {
    const locale_t plain = newlocale(LC_ALL_MASK, "C", (locale_t)0);
    if (!plain)
        return strtod(text, end);
    const double value = strtod_l(text, end, plain);
    freelocale(plain);
    return value;
}

dk_status dk_parse_real(const char *text, double least, double most, double *value) {
    char *end = NULL;
    const double parsed = leading_real(text, &end);
    if (end == text || *end || !(parsed >= least && parsed <= most))
        return dk_fail(DK_ERR_USAGE, "'%s' is not a number from %g to %g", text, least, most);
    *value = parsed;
    return DK_OK;
}

dk_status dk_parse_size(const char *text, size_t *bytes) {
    static const char units[] = "KMGT";
    char *end = NULL;
    double value = leading_real(text, &end);
    const bool has_number = end != text;
    const char *unit = *end ? strchr(units, toupper((unsigned char)*end)) : NULL;
    if (unit) {
        value = ldexp(value, 10 * (int)(unit - units + 1));
        end += end[1] == 'i' ? 2 : 1;
    }
    if (!has_number || (*end && strcasecmp(end, "B") != 0) || !(value >= 1 && value < 0x1p60))
        return dk_fail(DK_ERR_USAGE, "'%s' is not a size such as 128M or 4G", text);
    *bytes = (size_t)value;
    return DK_OK;
}

dk_status dk_parse_choice(const char *text, const char *const *names, int *index) {
    char all[128] = "";
    for (int i = 0; names[i]; i++) {
        if (strcmp(names[i], text) == 0) {
            *index = i;
            return DK_OK;
        }
        dk_text_append(all, sizeof all, "%s%s", i ? ", " : "", names[i]);
    }
    return dk_fail(DK_ERR_USAGE, "'%s' is not one of %s", text, all);
}
