/* Fills one session's virtual batches from the requests of many threads. */
#ifndef DK_SERVE_BATCHER_H
#define DK_SERVE_BATCHER_H

#include <stdbool.h>

#include "base/status.h"

typedef struct dk_batcher dk_batcher;

/* A sample waits at most `wait_seconds` for others to share its virtual batch. */
DK_MUST_USE dk_status dk_batcher_start(dk_session *session, double wait_seconds,
                                       dk_batcher **batcher);
/* Cancels the session, and fails the current and all later runs. Returns the failure that had
 * stopped the session before, if one had. */
DK_MUST_USE dk_status dk_batcher_stop(dk_batcher *batcher);
/* After the stop, and after the last run has returned. */
void dk_batcher_free(dk_batcher *batcher);

/* As dk_session_run, from any thread. DK_ERR_INPUT means that the model refused a value of this
 * input, and DK_ERR_WORKER that the session has stopped or lacks workers. */
DK_MUST_USE dk_status dk_batcher_run(dk_batcher *batcher, const float *input, size_t count,
                                     float *output);

typedef struct dk_batcher_state {
    bool running;
    size_t queued, samples, batches;
} dk_batcher_state;

dk_batcher_state dk_batcher_look(dk_batcher *batcher);

#endif
