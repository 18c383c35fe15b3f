/* The memory and threads of one caller of ops/product.h. */
#ifndef DK_OPS_WORKSPACE_H
#define DK_OPS_WORKSPACE_H

#include "base/status.h"

/* Scratch memory that grows to the largest layer it has run. */
typedef struct dk_workspace dk_workspace;

/* `threads` is how many cores one run may use. */
DK_MUST_USE dk_status dk_workspace_new(int threads, dk_workspace **workspace);
void dk_workspace_free(dk_workspace *workspace);

#endif
