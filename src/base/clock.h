#ifndef DK_BASE_CLOCK_H
#define DK_BASE_CLOCK_H

#include <stdbool.h>
#include <time.h>

static inline double dk_clock_seconds(clockid_t clock) {
    struct timespec now = {0};
    (void)clock_gettime(clock, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

static inline double dk_wall_seconds(void) {
    return dk_clock_seconds(CLOCK_MONOTONIC);
}

/* Gramine has no CPU clocks, and answers with the date. They read 0 there. */
static inline double dk_cpu_clock_seconds(clockid_t clock) {
    const double seconds = dk_clock_seconds(clock);
    return seconds < dk_clock_seconds(CLOCK_REALTIME) / 2 ? seconds : 0;
}

/* Of all threads of this process, and of no child. */
static inline double dk_cpu_seconds(void) {
    return dk_cpu_clock_seconds(CLOCK_PROCESS_CPUTIME_ID);
}

static inline double dk_thread_cpu_seconds(void) {
    return dk_cpu_clock_seconds(CLOCK_THREAD_CPUTIME_ID);
}

static inline bool dk_has_cpu_clock(void) {
    return dk_cpu_seconds() > 0;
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
