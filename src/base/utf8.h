/* UTF-8, and text that is safe to show. */
#ifndef DK_BASE_UTF8_H
#define DK_BASE_UTF8_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The length of the valid UTF-8 sequence at `text`, or 0. `code` may be NULL. */
size_t dk_utf8_decode(const char *text, size_t available, uint32_t *code);

/* False for a control character, and for one that changes the direction of text. */
bool dk_is_printable(uint32_t code);
/* Replaces those and broken UTF-8 with '?', in place. */
void dk_text_make_printable(char *text);

#endif
