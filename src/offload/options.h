/* The settings of a session, and the table that the C API and the command line both read. */
#ifndef DK_OFFLOAD_OPTIONS_H
#define DK_OFFLOAD_OPTIONS_H

#include "scheme/policy.h"

#define DK_MAX_WORKERS 256
#define DK_MAX_THREADS 256

typedef struct dk_text_list {
    char **items;
    size_t count, capacity;
} dk_text_list;

struct dk_options {
    dk_policy policy; /* k is 0 until it is given */
    bool scheme_given, weights_given;
    bool offload_all;
    bool imprecise_fails; /* rather than being recomputed */
    size_t local_workers; /* 0 until it is given */
    size_t threads;
    size_t trusted_memory; /* 0 for no limit */
    size_t table_memory;   /* the same */
    size_t cache_limit;
    double timeout;
    /* NULL for the defaults. */
    char *device, *worker_program, *record, *scratch, *cache, *key, *link_dir;
    dk_text_list workers, trust, drills, keep;
    dk_notice_fn *notice;
    void *notice_user;
};

/* `options` may be NULL for the defaults. */
DK_MUST_USE dk_status dk_options_copy(const dk_options *options, dk_options **copy);

/* Passes one printable line to the user's callback, if there is one. Safe from several threads. */
void dk_notify(const dk_options *options, const char *format, ...) DK_PRINTF(2);

/* For a scheme's `open`. It points into `options`. */
dk_scheme_setup dk_scheme_setup_for(const dk_options *options);

typedef struct dk_option_info {
    const char *name;     /* for dk_options_set; one letter takes one dash on the command line */
    const char *argument; /* as help shows it; NULL for a switch */
    const char *help;
} dk_option_info;

/* NULL past the last option. */
const dk_option_info *dk_option_at(size_t index);

#endif
