/* Class names, one a line, in UTF-8, UTF-16 or UTF-32. Blank lines do not count. */
#ifndef DK_DATA_LABELS_H
#define DK_DATA_LABELS_H

#include "base/status.h"

#define DK_MAX_CLASSES 1000000
#define DK_MAX_LABEL_BYTES ((size_t)64 << 20)

typedef struct dk_labels {
    size_t count;
    char **names; /* trimmed UTF-8 without control characters */
    char *text;   /* their storage */
} dk_labels;

/* Both fail if there is no label. Free `labels` whatever the result. */
DK_MUST_USE dk_status dk_labels_parse(const void *bytes, size_t size, dk_labels *labels);
DK_MUST_USE dk_status dk_labels_load(const char *path, dk_labels *labels);
/* Takes names as they are, but for what cannot be printed. Free `labels` whatever the result. */
DK_MUST_USE dk_status dk_labels_copy(char *const *names, size_t count, dk_labels *labels);
void dk_labels_free(dk_labels *labels);

#endif
