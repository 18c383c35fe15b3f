/* Shares a fixed amount of memory among requests that each need more as they go.
 *
 * A request takes only what it uses, but gets it only while all that it expects to need would fit.
 * So some request can always finish, and large ones take turns instead of starving each other. */
#ifndef DK_SERVE_BUDGET_H
#define DK_SERVE_BUDGET_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>

typedef struct dk_budget {
    size_t limit;
    double most_wait_seconds;
    atomic_size_t untrimmed; /* bytes freed since the heap was last trimmed */
    pthread_mutex_t lock;    /* guards the rest */
    pthread_cond_t changed;
    size_t used;
    const struct dk_claim *huge; /* the one claim at a time that may need nearly everything */
    size_t working;    /* claims that are being computed on, and so will end by themselves */
    double changed_at; /* on the wall clock */
} dk_budget;

/* One request's part. Starts as zeros. */
typedef struct dk_claim {
    size_t expected; /* an estimate of the most that it will hold */
    size_t held;
    bool working;
} dk_claim;

/* Also sets the process's allocator to give freed memory back. Call it before threads start. */
void dk_budget_init(dk_budget *budget, size_t limit, double most_wait_seconds);

/* Waits for room. Returns false if the wait grows too long, or if other requests have stalled. */
bool dk_budget_take(dk_budget *budget, dk_claim *claim, size_t bytes);
/* Gives back all but `bytes`. Free the memory first. */
void dk_budget_keep(dk_budget *budget, dk_claim *claim, size_t bytes);
void dk_budget_set_working(dk_budget *budget, dk_claim *claim, bool working);

size_t dk_budget_used(dk_budget *budget);

#endif
