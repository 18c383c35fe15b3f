/* Text files in UTF-8, UTF-16 or UTF-32, as UTF-8. */
#ifndef DK_DATA_CHARSET_H
#define DK_DATA_CHARSET_H

#include <stdbool.h>

#include "base/status.h"

/* A byte-order mark stays in the text. Free `*text` whatever the result. */
DK_MUST_USE dk_status dk_charset_decode(const uint8_t *bytes, size_t size, char **text);
/* The same, but takes any legacy code page for Latin-1: for files whose ASCII is what matters. */
DK_MUST_USE dk_status dk_charset_decode_any(const uint8_t *bytes, size_t size, char **text);

/* Judged by the first bytes. */
bool dk_looks_like_text(const uint8_t *bytes, size_t size);
/* A space of any kind or an invisible mark, but no line break. */
bool dk_is_blank(uint32_t code);

#endif
