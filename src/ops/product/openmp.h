/* oneDNN takes its thread count from the calling thread's OpenMP settings, which belong to the host
 * program. These borrow them for the length of a call.
 *
 * They also hold signals back meanwhile. Some of oneDNN's kernels point the stack pointer at the
 * start of a heap block, and a handler would then overwrite the heap. */
#ifndef DK_OPS_PRODUCT_OPENMP_H
#define DK_OPS_PRODUCT_OPENMP_H

#include <dlfcn.h>
#include <omp.h>
#include <signal.h>

#include "base/phase.h"

typedef struct dk_openmp {
    int threads, dynamic;
    sigset_t signals;
} dk_openmp;

/* Returns the settings to restore. */
static inline dk_openmp dk_openmp_enter(int threads) {
    dk_openmp before = {.threads = omp_get_max_threads(), .dynamic = omp_get_dynamic()};
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before.signals);
    atomic_fetch_add(&dk_unsampled_products, 1);
    omp_set_num_threads(threads);
    omp_set_dynamic(0);
    return before;
}

/* Idle threads would otherwise spin. PyTorch 2.6 brings an OpenMP without this function, beside
 * which a library that links to it cannot load. */
static inline void dk_openmp_dismiss_team(void) {
    int (*pause_all)(omp_pause_resource_t) = dlsym(RTLD_DEFAULT, "omp_pause_resource_all");
    if (pause_all)
        (void)pause_all(omp_pause_soft);
}

static inline void dk_openmp_leave(dk_openmp before) {
    if (omp_get_max_threads() > 1)
        dk_openmp_dismiss_team();
    omp_set_num_threads(before.threads);
    omp_set_dynamic(before.dynamic);
    atomic_fetch_sub(&dk_unsampled_products, 1);
    pthread_sigmask(SIG_SETMASK, &before.signals, NULL);
}

#endif
