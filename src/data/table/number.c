#include "data/table/number.h"

#include <string.h>

#define MINUS_SIGN "\xE2\x88\x92"

typedef struct scanner {
    const char *at, *end;
    char *to;
} scanner;

static bool is_digit(char c) {
    return c >= '0' && c <= '9';
}

static bool take(scanner *s, const char *word) {
    if (s->at == s->end || *s->at != *word)
        return false;
    const size_t length = strlen(word);
    if ((size_t)(s->end - s->at) < length || memcmp(s->at, word, length) != 0)
        return false;
    s->at += length;
    return true;
}

static size_t copy_digits(scanner *s) {
    size_t count = 0;
    for (; s->at < s->end && is_digit(*s->at); count++)
        *s->to++ = *s->at++;
    return count;
}

static void copy_sign(scanner *s) {
    if (take(s, "-") || take(s, MINUS_SIGN))
        *s->to++ = '-';
    else
        (void)take(s, "+");
}

/* What follows the first `leading` digits: groups of three, or in India of two before the last. */
static bool copy_groups(scanner *s, size_t leading, char decimal) {
    /* The last three are the no-break spaces and the typographic apostrophe. */
    const char *const separators[] = {
        decimal == '.' ? "," : ".", " ", "'", "\xC2\xA0", "\xE2\x80\xAF", "\xE2\x80\x99", NULL};
    const char *const *separator = separators;
    while (*separator && !take(s, *separator))
        separator++;
    if (!*separator)
        return true;
    if (leading < 1 || leading > 3 || *(s->to - leading) == '0')
        return false;
    const bool may_be_indian = leading < 3 && **separator == ',';
    const size_t middle = copy_digits(s);
    size_t last = middle;
    while (take(s, *separator)) {
        if (last != middle || !(middle == 3 || (middle == 2 && may_be_indian)))
            return false;
        last = copy_digits(s);
    }
    return last == 3;
}

static bool copy_truth(dk_cell cell, dk_plain_number *plain) {
    const bool is_true = dk_cell_equal(cell, (dk_cell){"true", 4});
    plain->text[0] = is_true ? '1' : '0';
    plain->text[1] = '\0';
    return is_true || dk_cell_equal(cell, (dk_cell){"false", 5});
}

bool dk_cell_to_plain(dk_cell cell, char decimal, dk_plain_number *plain) {
    if (cell.length >= sizeof plain->text)
        return false;
    scanner s = {cell.text, cell.text + cell.length, plain->text};
    copy_sign(&s);
    size_t digits = copy_digits(&s);
    const char *const after_digits = s.at;
    if (!copy_groups(&s, digits, decimal))
        return false;
    const bool grouped = s.at != after_digits;
    if (take(&s, decimal == '.' ? "." : ",")) {
        *s.to++ = '.';
        digits += copy_digits(&s);
    }
    if (digits == 0)
        return copy_truth(cell, plain);
    if (!grouped && (take(&s, "e") || take(&s, "E"))) {
        *s.to++ = 'e';
        copy_sign(&s);
        if (!copy_digits(&s))
            return false;
    }
    *s.to = '\0';
    return s.at == s.end;
}

bool dk_cell_is_number(dk_cell cell) {
    dk_plain_number plain;
    return dk_cell_to_plain(cell, '.', &plain) || dk_cell_to_plain(cell, ',', &plain);
}

bool dk_cell_is_missing(dk_cell cell) {
    static const char *const words[] = {"",         "nan",       "-nan", "na",  "n/a",  "#n/a",
                                        "<na>",     "null",      "none", "inf", "-inf", "+inf",
                                        "infinity", "-infinity", "-",    "?",   ".",    NULL};
    return dk_cell_is_one_of(cell, words) ||
           (cell.text[0] == '#' && strchr("!?", cell.text[cell.length - 1]));
}

bool dk_cell_is_value(dk_cell cell) {
    bool has_digit = false;
    for (const char *at = cell.text; at < cell.text + cell.length; at++) {
        if ((unsigned char)*at >= 'A')
            return dk_cell_is_number(cell);
        has_digit |= is_digit(*at);
    }
    return has_digit;
}
