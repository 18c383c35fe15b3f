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
