/* The worker's end of a link. */
#ifndef DK_WORKER_SERVE_H
#define DK_WORKER_SERVE_H

#include "wire/link_setup.h"
#include "wire/record.h"
#include "worker/drill.h"
#include "worker/store.h"

/* What all the links of one worker share. */
typedef struct dk_worker {
    const dk_backend *backend;
    dk_device *device;
    dk_store *store;
    dk_recorder *recorder; /* may be NULL, like `drill` */
    dk_drill *drill;
    const char *link_dir; /* NULL unless remote links may attach to files there */
} dk_worker;

/* Greets, then answers requests until the peer leaves between two of them (DK_OK) or one fails. */
DK_MUST_USE dk_status dk_serve(const dk_worker *worker, dk_link_parts *link);

/* Sends this thread's last error in place of an answer. */
void dk_serve_refusal(dk_channel *channel);

#endif
