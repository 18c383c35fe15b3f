/* Bounded text: building it, and reading numbers from it. */
#ifndef DK_BASE_TEXT_H
#define DK_BASE_TEXT_H

#include <stdbool.h>

#include "base/status.h"
#include "base/utf8.h"

/* Appends to the string in `text`, cutting at `capacity`. */
void dk_text_append(char *text, size_t capacity, const char *format, ...) DK_PRINTF(3);

/* Whether a spreadsheet could run a cell that holds this text. */
bool dk_text_is_formula(const char *text);

/* Each reads the whole of `text`, whatever the locale, and fails with DK_ERR_USAGE. */
DK_MUST_USE dk_status dk_parse_integer(const char *text, int64_t least, int64_t most,
                                       int64_t *value);
DK_MUST_USE dk_status dk_parse_real(const char *text, double least, double most, double *value);
/* The place of `text` among `names`, which end with NULL. */
DK_MUST_USE dk_status dk_parse_choice(const char *text, const char *const *names, int *index);
/* A byte count with an optional K, M, G or T (powers of 1024), such as "128M" or "1.5GiB". */
DK_MUST_USE dk_status dk_parse_size(const char *text, size_t *bytes);

#endif
