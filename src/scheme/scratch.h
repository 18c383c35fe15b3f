/* Memory for secrets that grows on demand and is wiped when it is freed. */
#ifndef DK_SCHEME_SCRATCH_H
#define DK_SCHEME_SCRATCH_H

#include <stddef.h>

/* Start from zero. */
typedef struct dk_scratch {
    void *memory;
    size_t bytes;
} dk_scratch;

/* At least `bytes`, and a little more for kernels that read whole vectors. Growing replaces the
 * contents by zeros. NULL when memory runs out. */
void *dk_scratch_get(dk_scratch *scratch, size_t bytes);
void dk_scratch_release(dk_scratch *scratch);

#endif
