/* Fills one session's virtual batches from the requests of many threads. Requests of one shape
 * share batches, and shapes take turns. No sample holds data of two requests. */
#ifndef DK_SERVE_BATCHER_H
#define DK_SERVE_BATCHER_H

#include <stdbool.h>

#include "serve/served.h"

typedef struct dk_batcher dk_batcher;

/* A sample waits at most `wait_seconds` for others to share its virtual batch. */
DK_MUST_USE dk_status dk_batcher_start(dk_served *served, double wait_seconds,
                                       dk_batcher **batcher);
/* Cancels the session, and fails the current and all later runs. Returns the failure that had
 * stopped the session before, if one had. */
DK_MUST_USE dk_status dk_batcher_stop(dk_batcher *batcher);
/* After the stop, and after the last run has returned. */
void dk_batcher_free(dk_batcher *batcher);

/* Called on the request's own thread once its outputs have shapes, to give data to those that are
 * wanted. If it returns false the request ends, with DK_ERR_CANCELLED. */
typedef bool dk_admit_fn(void *user);

/* Runs one request, from any thread. The tensors are in the signature's order, and the inputs fit
 * it. DK_ERR_INPUT means that their shapes or values were refused, and DK_ERR_WORKER that the
 * session has stopped or lacks workers. */
DK_MUST_USE dk_status dk_batcher_run(dk_batcher *batcher, const dk_named_tensor *inputs,
                                     dk_named_tensor *outputs, dk_admit_fn *admit, void *user);

typedef struct dk_batcher_state {
    bool running;
    size_t queued, samples, batches;
    size_t kept_samples; /* that ran in the spare session */
    size_t weight_bytes; /* sent to workers, until the last turn ended */
} dk_batcher_state;

dk_batcher_state dk_batcher_look(dk_batcher *batcher);

#endif
