/* Worker processes that the trusted side starts, confines and stops. */
#ifndef DK_WIRE_LOCAL_H
#define DK_WIRE_LOCAL_H

#include "wire/link.h"

typedef struct dk_local_worker dk_local_worker;

typedef struct dk_local_config {
    const char *program; /* NULL: darknight-worker beside this program or library, or on PATH */
    const char *device;  /* as darknight-worker's --device */
    int threads;
    const char *record_folder; /* NULL, or an existing folder; numbering goes on from its files */
    const char *drill;         /* NULL, or as darknight-worker's --drill */
    const char *root;          /* NULL, or a test's folder with a stand-in for NVIDIA's files */
    size_t link_count;
    dk_link_capacity capacity;
} dk_local_config;

/* Starts the process and sets `links[0 .. link_count)`, without waiting for it to be ready, so that
 * several can start at once. Callable from any thread. The worker ends when this process does,
 * however it ends. */
DK_MUST_USE dk_status dk_local_start(const dk_local_config *config, dk_local_worker **worker,
                                     dk_link **links);

/* Waits for the worker's greeting: the first call on each link from dk_local_start. */
DK_MUST_USE dk_status dk_local_greet(dk_link *link, dk_timeout timeout);

/* NULL when the worker is fully confined, else a phrase on what this kernel could not do. */
const char *dk_local_confinement_gap(const dk_local_worker *worker);

/* Kills and reaps the process. Its links stay valid until closed, and calls on them fail. */
void dk_local_stop(dk_local_worker *worker);

#endif
