#include "serve/budget.h"

#include <malloc.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/thread_pool.h"

#define STALL_SECONDS 3
#define LARGE_BYTES (1 << 20)
#define MAPPED_BYTES (128 << 10)

void dk_budget_init(dk_budget *budget, size_t limit, double most_wait_seconds) {
    *budget = (dk_budget){
        .limit = limit, .most_wait_seconds = most_wait_seconds, .lock = PTHREAD_MUTEX_INITIALIZER};
    dk_condition_init(&budget->changed);
    /* By default each thread's arena keeps the most that it ever held, and their sum is unbounded.
     */
    (void)mallopt(M_ARENA_MAX, 1);
    (void)mallopt(M_MMAP_THRESHOLD, MAPPED_BYTES);
    (void)mallopt(M_TRIM_THRESHOLD, LARGE_BYTES);
}

/* Estimates run high. Uncapped, a large request would wait for a moment with no small one. */
static size_t estimate_cap(const dk_budget *budget) {
    return budget->limit / 4 * 3;
}

static size_t room_needed(const dk_budget *budget, const dk_claim *claim, size_t bytes) {
    const size_t expected = DK_MIN(claim->expected, estimate_cap(budget));
    return DK_MAX(bytes, expected - DK_MIN(expected, claim->held));
}

bool dk_budget_take(dk_budget *budget, dk_claim *claim, size_t bytes) {
    const double began = dk_wall_seconds();
    const size_t needed = room_needed(budget, claim, bytes);
    const bool huge = claim->expected > estimate_cap(budget);
    pthread_mutex_lock(&budget->lock);
    budget->working -= claim->working;
    while (needed > budget->limit - budget->used ||
           (huge && budget->huge && budget->huge != claim)) {
        const double now = dk_wall_seconds();
        const double active = budget->working ? now : DK_MAX(began, budget->changed_at);
        const double until = DK_MIN(active + STALL_SECONDS, began + budget->most_wait_seconds);
        if (now >= until)
            break;
        dk_condition_wait_until(&budget->changed, &budget->lock, until);
    }
    /* After the wait, what it needs now is enough: the estimate may have been too high. */
    const bool granted = bytes <= budget->limit - budget->used;
    if (granted) {
        budget->used += bytes;
        claim->held += bytes;
        if (huge && bytes && !budget->huge)
            budget->huge = claim;
        if (needed > budget->limit - budget->used + bytes || (huge && budget->huge != claim))
            claim->expected = 0;
    }
    budget->working += claim->working;
    /* Also after a refusal, since the memory that it frees may be enough for the others. */
    if (granted || claim->held)
        budget->changed_at = dk_wall_seconds();
    pthread_mutex_unlock(&budget->lock);
    return granted;
}

void dk_budget_keep(dk_budget *budget, dk_claim *claim, size_t bytes) {
    if (claim->held <= bytes)
        return;
    /* Freed JSON nodes stay resident otherwise, beside the next request's mapped buffers. */
    const size_t freed = claim->held - bytes;
    if (freed >= LARGE_BYTES &&
        atomic_fetch_add(&budget->untrimmed, freed) + freed >= budget->limit / 16) {
        budget->untrimmed = 0;
        (void)malloc_trim(0);
    }
    pthread_mutex_lock(&budget->lock);
    budget->used -= freed;
    claim->held = bytes;
    if (budget->huge == claim)
        budget->huge = NULL;
    budget->changed_at = dk_wall_seconds();
    pthread_cond_broadcast(&budget->changed);
    pthread_mutex_unlock(&budget->lock);
}

void dk_budget_set_working(dk_budget *budget, dk_claim *claim, bool working) {
    pthread_mutex_lock(&budget->lock);
    budget->working = budget->working - claim->working + working;
    claim->working = working;
    pthread_mutex_unlock(&budget->lock);
}

size_t dk_budget_used(dk_budget *budget) {
    pthread_mutex_lock(&budget->lock);
    const size_t used = budget->used;
    pthread_mutex_unlock(&budget->lock);
    return used;
}
