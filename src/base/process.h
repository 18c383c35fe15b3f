/* Keeps secrets inside the process that made them: out of forked copies, and out of core files. */
#ifndef DK_BASE_PROCESS_H
#define DK_BASE_PROCESS_H

#include <stdbool.h>

#include "base/status.h"

/* Names a process. Unlike a process id, it is never that of an ancestor, and reading it takes no
 * system call. An object stores it when it is made. */
typedef uint64_t dk_process;

dk_process dk_this_process(void);

static inline bool dk_is_forked_copy(dk_process owner) {
    return owner != dk_this_process();
}

/* Fails with DK_ERR_PRIVACY in a forked copy of the owner. */
DK_MUST_USE dk_status dk_refuse_forked_copy(dk_process owner);

/* For the rest of the process's life. Other processes of its user then cannot trace it either. */
void dk_forbid_core_dumps(void);

#endif
