#include "wire/deadline.h"

#include <errno.h>
#include <math.h>

#include "base/clock.h"

#define CANCEL_CHECK_SECONDS 0.08
#define LONGEST_SLEEP_SECONDS 3600.0

dk_deadline dk_deadline_after(dk_timeout timeout) {
    return (dk_deadline){timeout, dk_wall_seconds() + timeout.seconds};
}

dk_status dk_wait(struct pollfd *fds, size_t count, const dk_deadline *deadline) {
    const atomic_bool *cancel = deadline->timeout.cancel;
    for (;;) {
        if (cancel && atomic_load(cancel))
            return dk_fail(DK_ERR_CANCELLED, "cancelled");
        const double left = deadline->end - dk_wall_seconds();
        if (!(left > 0))
            return dk_fail(DK_ERR_WORKER, "it did not answer within %.3g s",
                           deadline->timeout.seconds);
        const double nap = fmin(left, cancel ? CANCEL_CHECK_SECONDS : LONGEST_SLEEP_SECONDS);
        const int ready = poll(fds, count, (int)ceil(nap * 1000));
        if (ready > 0)
            return DK_OK;
        if (ready < 0 && errno != EINTR)
            return dk_fail_errno(DK_ERR_SYSTEM, "cannot wait on a connection");
    }
}

dk_status dk_wait_for(int fd, short events, const dk_deadline *deadline) {
    return dk_wait(&(struct pollfd){.fd = fd, .events = events}, 1, deadline);
}
