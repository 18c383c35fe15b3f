/* The trusted side's end of one connection to one worker, over shared memory or TLS.
 *
 * A link belongs to one thread at a time. Whatever the worker sends or fails to send, a call ends
 * in time with DK_ERR_WORKER, and the link is then good only for closing. DK_ERR_SYSTEM is a
 * failure of our own. Waiting sleeps. */
#ifndef DK_WIRE_LINK_H
#define DK_WIRE_LINK_H

#include "wire/deadline.h"
#include "wire/link_types.h"

void dk_link_close(dk_link *link);

/* Whether the worker has closed its end. Safe while another thread uses the link. */
bool dk_link_hung_up(const dk_link *link);

/* What the worker says it computes on; printable. */
const char *dk_link_device(const dk_link *link);

/* Moves a remote link's shares and replies to files in `folder`, before its first call. If the
 * worker does not share that folder, the link stays as it was, `attached` is false, and
 * dk_last_error() says why. */
DK_MUST_USE dk_status dk_link_attach(dk_link *link, const char *folder, dk_timeout timeout,
                                     bool *attached);

/* Binds the handle if the worker has these weights already. If not, an upload comes next. */
DK_MUST_USE dk_status dk_link_offer(dk_link *link, const dk_layer_offer *offer, dk_timeout timeout,
                                    bool *cached);
/* Returns once the weights are sent, so that several workers can prepare them at once. Only
 * dk_link_end_upload may follow, which returns once other links to the worker find them cached. */
DK_MUST_USE dk_status dk_link_begin_upload(dk_link *link, const void *weights, dk_timeout timeout);
DK_MUST_USE dk_status dk_link_end_upload(dk_link *link, dk_timeout timeout);

/* A layer that no handle names any more leaves a local worker at once: training replaces its
 * weights at every step. */
bool dk_link_has_layer(const dk_link *link, uint32_t handle);

/* Where to write the shares of the next request, item after item; page-aligned. A local or attached
 * worker can read this memory at any time. An attached one can also change it, so nothing that
 * decides privacy or a result may be read back from it. */
void *dk_link_request(dk_link *link);
/* The last reply; page-aligned. Such workers can change it at any time: read each byte once. */
const void *dk_link_reply(const dk_link *link);

typedef enum dk_call_kind {
    /* The request holds the inputs of layer `handle`, and the reply its outputs. A `slot` other
     * than 0 has the worker keep those inputs, in place of what the slot held. */
    DK_CALL_FORWARD = 0,
    /* The request holds the gradients of the outputs of `conv`, then its inputs, and the reply the
     * gradient of its weights. With a `slot`, the inputs kept there are used and dropped. */
    DK_CALL_GRADIENT = 1
} dk_call_kind;

typedef struct dk_call {
    dk_link *link;
    dk_call_kind kind;
    uint32_t handle; /* forward only */
    dk_conv conv;    /* gradient only, like `numbers` */
    dk_numbers numbers;
    uint32_t slot; /* below DK_MAX_SLOTS, and private to the link */
    size_t items;
    dk_failure outcome; /* set by dk_link_exchange */
} dk_call;

/* Sends all requests and waits for all replies, on all the links at once. A failed call does not
 * cut the others short. */
void dk_link_exchange(dk_call *calls, size_t count, dk_timeout timeout);

#endif
