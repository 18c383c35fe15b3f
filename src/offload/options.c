#include "offload/options.h"

#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"

#define MOST_LIST_ITEMS 1024

typedef enum kind {
    SCHEME,
    WEIGHTS,
    VERIFY,
    OFFLOAD,
    IMPRECISE,
    SWITCH,
    COUNT,
    REAL,
    SIZE,
    TEXT,
    LIST
} kind;

typedef struct option {
    dk_option_info info;
    kind kind;
    size_t offset;
    double least, most;
} option;

#define AT(field) .offset = offsetof(dk_options, field)

static const option table[] = {
    {{"scheme", "S",
      "exact, lattice, gaussian, slalom, trusted or open (default: exact, or lattice on too few "
      "domains)"},
     .kind = SCHEME},
    {{"weights", "HOW",
      "public (default for inference) or hidden (default for exact training); training under "
      "lattice shows only frozen weights, unless public"},
     .kind = WEIGHTS},
    {{"accept-leak", NULL, "run a setting that shows workers the data"},
     SWITCH,
     AT(policy.accept_leak)},
    {{"isolate", NULL, "under lattice, give each sample its own secrets"},
     SWITCH,
     AT(policy.isolate)},
    {{"one-owner", NULL, "under lattice, state that raw outputs never reach the workers' operator"},
     SWITCH,
     AT(policy.one_owner)},
    {{"k", "K",
      "inputs in a virtual batch (default: the most the workers allow, else 4; or 1 with hidden "
      "weights)"},
     COUNT,
     AT(policy.k),
     1,
     DK_MAX_SHARES - 1},
    {{"collusion", "M", "domains that may pool what they see (default: 1)"},
     COUNT,
     AT(policy.collusion),
     1,
     DK_MAX_SHARES - 1},
    {{"sigma", "X", "deviation of gaussian's noise (default: 3e4)"},
     REAL,
     AT(policy.sigma),
     1e-6,
     1e12},
    {{"mu", "X", "mean of gaussian's noise (default: 0)"}, REAL, AT(policy.mu), -1e12, 1e12},
    {{"verify", "CHECK", "freivalds (default), redundancy or none"}, .kind = VERIFY},
    {{"offload", "WHICH", "auto (default) keeps layers that are cheaper to compute; or all"},
     .kind = OFFLOAD},
    {{"keep", "NODE", "compute this layer on the trusted side; repeatable"}, LIST, AT(keep)},
    {{"imprecise", "WHAT", "for results that rounding would spoil: recompute (default) or fail"},
     .kind = IMPRECISE},
    {{"workers", "N", "start N local workers (default: as many as K needs)"},
     COUNT,
     AT(local_workers),
     1,
     DK_MAX_WORKERS},
    {{"device", "D", "what local workers compute on (default: cpu)"}, TEXT, AT(device)},
    {{"worker", "[DOMAIN=]HOST:PORT", "use a running worker; repeatable"}, LIST, AT(workers)},
    {{"key", "FILE", "our private key (default: ~/.config/darknight/identity.key)"}, TEXT, AT(key)},
    {{"trust", "PATH", "workers' public keys; repeatable (default: ~/.config/darknight/trusted)"},
     LIST,
     AT(trust)},
    {{"link-dir", "DIR", "pass shares through files in DIR to a --worker that has it too"},
     TEXT,
     AT(link_dir)},
    {{"timeout", "SECONDS", "drop a worker that takes longer over one layer (default: 120)"},
     REAL,
     AT(timeout),
     0.01,
     1e6},
    {{"threads", "N", "cores that the trusted side may use (default: 1)"},
     COUNT,
     AT(threads),
     1,
     DK_MAX_THREADS},
    {{"trusted-memory", "SIZE", "memory that the trusted side may use, such as 512M"},
     SIZE,
     AT(trusted_memory)},
    {{"table-memory", "SIZE", "memory for lattice's tables; the rest are read from --scratch"},
     SIZE,
     AT(table_memory)},
    {{"scratch", "DIR", "folder for encrypted temporary data (default: $TMPDIR or /var/tmp)"},
     TEXT,
     AT(scratch)},
    {{"cache", "DIR", "folder for lattice's tables, or none (default: ~/.cache/darknight)"},
     TEXT,
     AT(cache)},
    {{"cache-limit", "SIZE", "the most that the cache may hold (default: 8G)"},
     SIZE,
     AT(cache_limit)},
    {{"record", "DIR", "save what each worker receives, as DIR/worker-I/NNNNNN.npy"},
     TEXT,
     AT(record)},
    {{"worker-program", "FILE", "the program of local workers (default: darknight-worker)"},
     TEXT,
     AT(worker_program)},
    {{"drill", "[I|all=]KIND:N", "make local worker I misbehave at its Nth product; repeatable"},
     LIST,
     AT(drills)},
};

const dk_option_info *dk_option_at(size_t index) {
    return index < DK_COUNT(table) ? &table[index].info : NULL;
}

static const dk_options defaults = {
    .policy = {.verify = DK_VERIFY_FREIVALDS, .collusion = 1, .sigma = 3e4},
    .threads = 1,
    .cache_limit = (size_t)8 << 30,
    .timeout = 120,
};

static void *field_of(const dk_options *options, const option *entry) {
    return (char *)options + entry->offset;
}

static dk_status set_text(char **field, const char *value) {
    if (!*value)
        return dk_fail(DK_ERR_USAGE, "the value is empty");
    char *copy = strdup(value);
    if (!copy)
        return dk_fail_memory();
    free(*field);
    *field = copy;
    return DK_OK;
}

static dk_status append(dk_text_list *list, const char *value) {
    if (list->count == MOST_LIST_ITEMS)
        return dk_fail(DK_ERR_USAGE, "given more than %d times", MOST_LIST_ITEMS);
    if (!dk_reserve(&list->items, &list->capacity, list->count + 1, sizeof *list->items))
        return dk_fail_memory();
    DK_TRY(set_text(&list->items[list->count], value));
    list->count++;
    return DK_OK;
}

static dk_status set(dk_options *options, const option *entry, const char *value) {
    void *field = field_of(options, entry);
    int index = 0;
    int64_t count = 0;
    switch (entry->kind) {
    case SCHEME:
        DK_TRY(dk_scheme_find(value, &options->policy.scheme));
        options->scheme_given = true;
        break;
    case WEIGHTS:
        DK_TRY(dk_parse_choice(value, (const char *const[]){"public", "hidden", NULL}, &index));
        options->policy.hidden_weights = index;
        options->weights_given = true;
        break;
    case VERIFY:
        DK_TRY(dk_parse_choice(value, dk_verify_names, &index));
        options->policy.verify = (dk_verify)index;
        break;
    case OFFLOAD:
        DK_TRY(dk_parse_choice(value, (const char *const[]){"auto", "all", NULL}, &index));
        options->offload_all = index;
        break;
    case IMPRECISE:
        DK_TRY(dk_parse_choice(value, (const char *const[]){"recompute", "fail", NULL}, &index));
        options->imprecise_fails = index;
        break;
    case SWITCH:
        DK_TRY(dk_parse_choice(value, (const char *const[]){"false", "true", NULL}, &index));
        *(bool *)field = index;
        break;
    case COUNT:
        DK_TRY(dk_parse_integer(value, (int64_t)entry->least, (int64_t)entry->most, &count));
        *(size_t *)field = (size_t)count;
        break;
    case REAL:
        return dk_parse_real(value, entry->least, entry->most, field);
    case SIZE:
        return dk_parse_size(value, field);
    case TEXT:
        return set_text(field, value);
    case LIST:
        return append(field, value);
    }
    return DK_OK;
}

dk_status dk_options_set(dk_options *options, const char *name, const char *value) {
    if (!options || !name || !value)
        return dk_fail(DK_ERR_USAGE, "dk_options_set needs options, a name and a value");
    for (const option *entry = table; entry < table + DK_COUNT(table); entry++) {
        if (strcmp(entry->info.name, name) != 0)
            continue;
        const dk_status status = set(options, entry, value);
        return status == DK_OK ? DK_OK : dk_fail_in(status, "%s%s", name[1] ? "--" : "-", name);
    }
    return dk_fail(DK_ERR_USAGE, "there is no option '%s'; see 'darknight help infer'", name);
}

dk_status dk_options_new(dk_options **options) {
    if (!options)
        return dk_fail(DK_ERR_USAGE, "dk_options_new needs a place for the options");
    *options = malloc(sizeof **options);
    if (!*options)
        return dk_fail_memory();
    **options = defaults;
    (*options)->policy.scheme = dk_scheme_default();
    return DK_OK;
}

void dk_options_free(dk_options *options) {
    for (const option *entry = table; options && entry < table + DK_COUNT(table); entry++) {
        if (entry->kind == TEXT)
            free(*(char **)field_of(options, entry));
        if (entry->kind == LIST) {
            const dk_text_list *list = field_of(options, entry);
            for (size_t i = 0; i < list->count; i++)
                free(list->items[i]);
            free(list->items);
        }
    }
    free(options);
}

static dk_status copy_texts(const dk_options *from, dk_options *to, const option *entry) {
    if (entry->kind == TEXT && *(char **)field_of(from, entry))
        return set(to, entry, *(char **)field_of(from, entry));
    const dk_text_list *list = entry->kind == LIST ? field_of(from, entry) : NULL;
    for (size_t i = 0; list && i < list->count; i++)
        DK_TRY(set(to, entry, list->items[i]));
    return DK_OK;
}

dk_status dk_options_copy(const dk_options *options, dk_options **copy) {
    DK_TRY(dk_options_new(copy));
    if (!options)
        return DK_OK;
    **copy = *options;
    for (const option *entry = table; entry < table + DK_COUNT(table); entry++) {
        if (entry->kind == TEXT)
            *(char **)field_of(*copy, entry) = NULL;
        if (entry->kind == LIST)
            *(dk_text_list *)field_of(*copy, entry) = (dk_text_list){0};
    }
    dk_status status = DK_OK;
    for (size_t i = 0; status == DK_OK && i < DK_COUNT(table); i++)
        status = copy_texts(options, *copy, &table[i]);
    if (status != DK_OK) {
        dk_options_free(*copy);
        *copy = NULL;
    }
    return status;
}

void dk_options_on_notice(dk_options *options, dk_notice_fn *notice, void *user) {
    if (!options)
        return;
    options->notice = notice;
    options->notice_user = user;
}

static pthread_mutex_t one_at_a_time = PTHREAD_MUTEX_INITIALIZER;

/* The thread that held it may not exist in a forked child. */
static void reset_notice_lock(void) {
    pthread_mutex_init(&one_at_a_time, NULL);
}

static void watch_for_forks(void) {
    (void)pthread_atfork(NULL, NULL, reset_notice_lock);
}

void dk_notify(const dk_options *options, const char *format, ...) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    if (!options->notice)
        return;
    pthread_once(&once, watch_for_forks);
    char line[DK_ERROR_BYTES];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    dk_text_make_printable(line);
    pthread_mutex_lock(&one_at_a_time);
    options->notice(options->notice_user, line);
    pthread_mutex_unlock(&one_at_a_time);
}

static void notify_for_scheme(const void *options, const char *line) {
    dk_notify(options, "%s", line);
}

dk_scheme_setup dk_scheme_setup_for(const dk_options *options) {
    return (dk_scheme_setup){options->scratch,  options->cache, options->cache_limit,
                             notify_for_scheme, options,        options->table_memory};
}
