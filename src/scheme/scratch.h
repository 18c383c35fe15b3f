/* Memory for secrets that grows on demand and is wiped when it is freed, and temporary files. */
#ifndef DK_SCHEME_SCRATCH_H
#define DK_SCHEME_SCRATCH_H

#include <limits.h>

#include "base/status.h"

/* Start from zero. */
typedef struct dk_scratch {
    void *memory;
    size_t bytes;
} dk_scratch;

/* At least `bytes`, and a little more for kernels that read whole vectors. Growing replaces the
 * contents by zeros. NULL when memory runs out. */
void *dk_scratch_get(dk_scratch *scratch, size_t bytes);
void dk_scratch_release(dk_scratch *scratch);

/* Opens a file with no name in `folder`, which may be NULL for $TMPDIR, else /var/tmp. */
DK_MUST_USE dk_status dk_scratch_file(const char *folder, char chosen[PATH_MAX], int *fd);

#endif
