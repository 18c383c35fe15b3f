#include "data/labels.h"

#include <string.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/text.h"
#include "data/charset.h"

/* Trims the line in place. A tab within it would split a column of the results. */
static char *clean(char *line) {
    char *const end = line + strlen(line);
    char *first = NULL;
    char *after_last = line;
    for (char *at = line; at < end;) {
        uint32_t code = 0;
        const size_t valid = dk_utf8_decode(at, (size_t)(end - at), &code);
        const size_t length = DK_MAX(valid, 1);
        if (code == '\t')
            *at = ' ';
        if (!dk_is_blank(code)) {
            first = first ? first : at;
            after_last = at + length;
        }
        at += length;
    }
    *after_last = '\0';
    if (first)
        dk_text_make_printable(first);
    return first;
}

dk_status dk_labels_parse(const void *bytes, size_t size, dk_labels *labels) {
    *labels = (dk_labels){0};
    /* Legacy code pages are refused: the bytes do not say which one they are in. */
    DK_TRY(dk_charset_decode(bytes, size, &labels->text));
    size_t capacity = 0;
    for (char *rest = labels->text; rest;) {
        char *name = clean(strsep(&rest, "\r\n"));
        if (!name)
            continue;
        if (!dk_reserve(&labels->names, &capacity, labels->count + 1, sizeof name))
            return dk_fail_memory();
        labels->names[labels->count++] = name;
    }
    return labels->count ? DK_OK : dk_fail(DK_ERR_INPUT, "there are no labels; write one a line");
}

dk_status dk_labels_load(const char *path, dk_labels *labels) {
    *labels = (dk_labels){0};
    dk_mapped_file file;
    DK_TRY(dk_file_map(path, DK_MAX_LABEL_BYTES, &file));
    const dk_status status = dk_labels_parse(file.data, file.size, labels);
    dk_file_unmap(&file);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s", path);
}

dk_status dk_labels_copy(char *const *names, size_t count, dk_labels *labels) {
    size_t bytes = 0;
    for (size_t i = 0; i < count; i++)
        bytes += strlen(names[i]) + 1;
    *labels = (dk_labels){.names = dk_alloc(count, sizeof *names), .text = dk_alloc(bytes, 1)};
    if (!labels->names || !labels->text)
        return dk_fail_memory();
    for (char *at = labels->text; labels->count < count; labels->count++) {
        labels->names[labels->count] = at;
        at = stpcpy(at, names[labels->count]) + 1;
        dk_text_make_printable(labels->names[labels->count]);
    }
    return DK_OK;
}

void dk_labels_free(dk_labels *labels) {
    free(labels->names);
    free(labels->text);
    *labels = (dk_labels){0};
}
