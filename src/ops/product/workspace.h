/* What the methods of ops/product.h get from a workspace: memory and threads. */
#ifndef DK_OPS_PRODUCT_WORKSPACE_H
#define DK_OPS_PRODUCT_WORKSPACE_H

#include "ops/workspace.h"

/* Buffers that one run can hold at the same time. */
typedef enum dk_scratch_use {
    DK_SCRATCH_METHOD,
    DK_SCRATCH_SUMS,
    DK_SCRATCH_ONEDNN,
    DK_SCRATCH_COUNT
} dk_scratch_use;

/* At least `bytes`, aligned and uninitialised, until the next call for the same buffer. NULL when
 * memory runs out. */
void *dk_workspace_scratch(dk_workspace *workspace, dk_scratch_use which, size_t bytes);

/* From now on its threads sleep between runs, which spares a short run starting them. For a worker:
 * the trusted side leaves no thread in its host program. */
void dk_workspace_keep_threads(dk_workspace *workspace);

int dk_workspace_threads(const dk_workspace *workspace);

/* How many items of `elements` each to run at once, so that their scratch memory stays in cache.
 * That is raised towards `wanted` while it stays modest. At least 1. */
size_t dk_pass_items(const dk_workspace *workspace, size_t elements, size_t wanted);

typedef struct dk_range {
    size_t first, count;
} dk_range;

/* One of `parts` even parts of `total`. */
static inline dk_range dk_part(size_t total, size_t part, size_t parts) {
    const size_t first = total * part / parts;
    return (dk_range){first, total * (part + 1) / parts - first};
}

/* `thread` is below dk_workspace_threads, and no two tasks have the same one at the same time. */
typedef void dk_task(const void *context, size_t task, int thread);

/* Runs tasks 0 to count - 1 and waits for them. */
void dk_workspace_run(dk_workspace *workspace, size_t count, dk_task *task, const void *context);

#endif
