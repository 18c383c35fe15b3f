#include "data/charset.h"

#include <iconv.h>
#include <string.h>

#include "base/memory.h"

#define BYTE_ORDER_MARK 0xFEFF
#define DOS_END_OF_FILE 0x1A
#define SNIFFED_BYTES 512

/* Without a mark, the right order is the one with line breaks, or else with more ASCII. */
static size_t utf16_evidence(const uint8_t *bytes, size_t size, size_t high) {
    size_t evidence = 0;
    for (size_t at = 0; at + 1 < size; at += 2) {
        const uint8_t low = bytes[at + 1 - high];
        if (bytes[at + high] == 0)
            evidence += low == '\n' || low == '\r' ? size : 1;
    }
    return evidence;
}

static const char *detect_encoding(const uint8_t *bytes, size_t size) {
    static const struct {
        const char *mark;
        size_t length;
        const char *encoding;
    } marks[] = {
        {"\xFF\xFE\0\0", 4, "UTF-32LE"},
        {"\0\0\xFE\xFF", 4, "UTF-32BE"},
        {"\xFF\xFE", 2, "UTF-16LE"},
        {"\xFE\xFF", 2, "UTF-16BE"},
    };
    for (size_t i = 0; i < DK_COUNT(marks); i++)
        if (size >= marks[i].length && memcmp(bytes, marks[i].mark, marks[i].length) == 0)
            return marks[i].encoding;
    const size_t big = utf16_evidence(bytes, size, 0), little = utf16_evidence(bytes, size, 1);
    /* A stray NUL is no sign of UTF-16. */
    if (DK_MAX(big, little) <= size / 4)
        return "UTF-8";
    return big > little ? "UTF-16BE" : "UTF-16LE";
}

static size_t last_line_number(const char *text) {
    size_t line = 1;
    for (; *text; text++)
        line += *text == '\n' || (*text == '\r' && text[1] != '\n');
    return line;
}

dk_status dk_charset_decode(const uint8_t *bytes, size_t size, char **text) {
    size_t room = size + size / 2; /* two bytes of UTF-16 may take three */
    *text = dk_alloc(room + 1, 1);
    if (!*text)
        return dk_fail_memory();
    const char *encoding = detect_encoding(bytes, size);
    iconv_t converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)converter == -1)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot convert from %s", encoding);
    char *from = (char *)bytes;
    char *to = *text;
    (void)iconv(converter, &from, &size, &to, &room);
    iconv_close(converter);
    *to = '\0';
    if (size > 0 || *text + strlen(*text) != to)
        return dk_fail(DK_ERR_INPUT, "line %zu is not %s text; save the file as UTF-8",
                       last_line_number(*text), encoding);
    return DK_OK;
}

static bool is_bytewise(const uint8_t *bytes, size_t size) {
    return strcmp(detect_encoding(bytes, size), "UTF-8") == 0;
}

dk_status dk_charset_decode_any(const uint8_t *bytes, size_t size, char **text) {
    const dk_status status = dk_charset_decode(bytes, size, text);
    if (status != DK_ERR_INPUT || !is_bytewise(bytes, size) || memchr(bytes, 0, size))
        return status;
    free(*text);
    char *to = *text = dk_alloc(2 * size + 1, 1);
    if (!to)
        return dk_fail_memory();
    for (const uint8_t *at = bytes; at < bytes + size; at++) {
        if (*at >= 0x80)
            *to++ = (char)(0xC0 | *at >> 6);
        *to++ = (char)(*at >= 0x80 ? *at & 0xBF : *at);
    }
    *to = '\0';
    return DK_OK;
}

bool dk_looks_like_text(const uint8_t *bytes, size_t size) {
    size = DK_MIN(size, SNIFFED_BYTES);
    const char *encoding = detect_encoding(bytes, size);
    const size_t unit = strstr(encoding, "32") ? 4 : strstr(encoding, "16") ? 2 : 1;
    const bool big_endian = strstr(encoding, "BE");
    for (size_t at = 0; at + unit <= size; at += unit) {
        uint32_t code = 0;
        for (size_t i = 0; i < unit; i++)
            code = code << 8 | bytes[at + (big_endian ? i : unit - 1 - i)];
        if (code < ' ' && code != '\n' && code != '\r' && !dk_is_blank(code))
            return false;
    }
    return size > 0;
}

bool dk_is_blank(uint32_t code) {
    return code == ' ' || code == '\t' || code == '\f' || code == 0xA0 || code == 0x200B ||
           code == 0x3000 || code == BYTE_ORDER_MARK || code == DOS_END_OF_FILE;
}
