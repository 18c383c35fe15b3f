#ifndef DK_BASE_CLOCK_H
#define DK_BASE_CLOCK_H

#include <time.h>

static inline double dk_clock_seconds(clockid_t clock) {
    struct timespec now = {0};
    (void)clock_gettime(clock, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

static inline double dk_wall_seconds(void) {
    return dk_clock_seconds(CLOCK_MONOTONIC);
}

/* Of all threads of this process, and of no child. */
static inline double dk_cpu_seconds(void) {
    return dk_clock_seconds(CLOCK_PROCESS_CPUTIME_ID);
}

typedef struct dk_times {
    double wall, cpu;
} dk_times;

static inline dk_times dk_times_now(void) {
    return (dk_times){dk_wall_seconds(), dk_cpu_seconds()};
}

/* Adds the time since `began`. */
static inline void dk_times_add(dk_times *total, dk_times began) {
    const dk_times now = dk_times_now();
    total->wall += now.wall - began.wall;
    total->cpu += now.cpu - began.cpu;
}

#endif
