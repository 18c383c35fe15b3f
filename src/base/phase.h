/* What a thread is busy with, for a profiler that samples it. Marking a phase costs two stores. */
#ifndef DK_BASE_PHASE_H
#define DK_BASE_PHASE_H

#include <signal.h>
#include <stdatomic.h>

typedef enum dk_phase {
    DK_PHASE_NON_LINEAR, /* and whatever is in no other phase */
    DK_PHASE_BLINDING,
    DK_PHASE_UNBLINDING,
    DK_PHASE_CHECKING,
    DK_PHASE_PRODUCTS, /* that the trusted side computes itself */
    DK_PHASE_WEIGHTS,  /* rounding, sharing and sending them */
    DK_PHASE_MESSAGES,
    DK_PHASE_COUNT
} dk_phase;

extern _Thread_local volatile sig_atomic_t dk_current_phase;
/* How many threads are in a product that holds signals back. */
extern atomic_int dk_unsampled_products;
/* How many trainers are in a backward pass, or the update after it. */
extern atomic_int dk_backward_passes;

static inline int dk_phase_enter(dk_phase phase) {
    const int before = dk_current_phase;
    dk_current_phase = phase;
    return before;
}

static inline void dk_phase_leave(const int *before) {
    dk_current_phase = *before;
}

/* Lasts until the end of the block. */
#define DK_IN_PHASE(phase)                                                                         \
    __attribute__((cleanup(dk_phase_leave), unused)) const int phase_before = dk_phase_enter(phase)

#endif
