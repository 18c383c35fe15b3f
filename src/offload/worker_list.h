/* The workers that the options name, their domains, and the policy for them. Contacts nobody. */
#ifndef DK_OFFLOAD_WORKER_LIST_H
#define DK_OFFLOAD_WORKER_LIST_H

#include "offload/options.h"
#include "wire/remote.h"

typedef struct dk_worker_entry {
    char name[300];        /* for messages */
    char domain_name[256]; /* empty for a local worker */
    bool remote;
    bool named_domain; /* by the user, rather than after the host */
    dk_address address;
    size_t domain; /* the index of the domain's first worker */
} dk_worker_entry;

typedef struct dk_worker_list {
    dk_policy policy; /* with K settled */
    bool k_given;
    bool over_tls;            /* the shares of some worker travel that way */
    bool may_fall_back;       /* the options leave the scheme to us */
    dk_worker_entry *workers; /* the remote ones first */
    size_t count, locals, domains;
} dk_worker_list;

/* Refuses what dk_policy_admit refuses. Release the worker list whatever the result. */
DK_MUST_USE dk_status dk_worker_list_make(const dk_options *options, dk_worker_list *worker_list);
void dk_worker_list_release(dk_worker_list *worker_list);

/* Counts two workers' domains as one from now on. Returns whether they were two. */
bool dk_worker_list_merge(dk_worker_list *worker_list, size_t worker, size_t other);

/* Where a worker turns out to be. All zero for a remote one that has not answered yet. */
typedef struct dk_whereabouts {
    dk_peer peer; /* empty for a local worker */
    bool on_this_host;
    bool uses_link_dir;
    char gpu_driver[16]; /* empty for a CPU */
    long gpu_index;
} dk_whereabouts;

/* `peer` is NULL for a local worker. `device` starts as --device does, and may be NULL. */
dk_whereabouts dk_whereabouts_of(const dk_peer *peer, const char *device);

bool dk_may_share_gpu(const dk_whereabouts *a, const dk_whereabouts *b);

/* What makes two workers one domain: "key", "host", "GPU" or "link folder". NULL if nothing does.
 * `both_named` says that the user named both domains, and so vouches that one host keeps them
 * apart. */
const char *dk_reason_for_one_domain(const dk_whereabouts *a, const dk_whereabouts *b,
                                     bool both_named);

/* Settles K for the domains as they now are, and refuses what dk_policy_admit refuses. */
DK_MUST_USE dk_status dk_worker_list_admit(dk_worker_list *worker_list);

/* Turns to the scheme for one domain, if the options allow that and the present scheme would leak.
 * Returns whether it did. */
bool dk_worker_list_fall_back(dk_worker_list *worker_list);

/* The --drill for a local worker after `life` restarts, or NULL. */
const char *dk_worker_list_drill(const dk_options *options, size_t worker, unsigned life);

#endif
