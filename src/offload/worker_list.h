/* The workers and the policy that a set of options comes to. Contacts nobody. */
#ifndef DK_OFFLOAD_WORKER_LIST_H
#define DK_OFFLOAD_WORKER_LIST_H

#include "offload/options.h"
#include "wire/remote.h"

typedef struct dk_worker_entry {
    char name[300];        /* for messages */
    char domain_name[256]; /* empty for a local worker, which is a domain of its own */
    bool remote;
    bool named_domain; /* by the user, rather than after the host */
    dk_address address;
    size_t domain; /* the index of the domain's first worker */
} dk_worker_entry;

typedef struct dk_worker_list {
    dk_policy policy; /* with K settled */
    bool k_given;
    dk_worker_entry *workers; /* the remote ones first */
    size_t count, locals, domains;
} dk_worker_list;

/* Refuses what dk_policy_admit refuses. Release the worker list whatever the result. */
DK_MUST_USE dk_status dk_worker_list_make(const dk_options *options, dk_worker_list *worker_list);
void dk_worker_list_release(dk_worker_list *worker_list);

/* Counts two workers' domains as one from now on. Returns whether they were two. */
bool dk_worker_list_merge(dk_worker_list *worker_list, size_t worker, size_t other);

/* Settles K for the domains as they now are, and refuses what dk_policy_admit refuses. */
DK_MUST_USE dk_status dk_worker_list_admit(dk_worker_list *worker_list);

/* The --drill of a local worker's start number `life`, from 0; or NULL. */
const char *dk_worker_list_drill(const dk_options *options, size_t worker, unsigned life);

#endif
