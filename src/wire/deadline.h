/* Waiting on descriptors, with a time limit and a way to cancel. */
#ifndef DK_WIRE_DEADLINE_H
#define DK_WIRE_DEADLINE_H

#include <poll.h>
#include <stdatomic.h>
#include <stdbool.h>

#include "base/status.h"

/* How long a call may take in all. A raised `cancel` ends it within 0.1 s, as DK_ERR_CANCELLED. */
typedef struct dk_timeout {
    double seconds;
    const atomic_bool *cancel; /* may be NULL */
} dk_timeout;

typedef struct dk_deadline {
    dk_timeout timeout;
    double end;
} dk_deadline;

dk_deadline dk_deadline_after(dk_timeout timeout);

/* Sleeps until one of `fds` is ready. Past the deadline it is DK_ERR_WORKER, ready or not. */
DK_MUST_USE dk_status dk_wait(struct pollfd *fds, size_t count, const dk_deadline *deadline);
DK_MUST_USE dk_status dk_wait_for(int fd, short events, const dk_deadline *deadline);

#endif
