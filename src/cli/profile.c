#include "cli/profile.h"

#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/time.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/phase.h"

#define TICK_MICROSECONDS 1000
#define MEMORY_FIELD "RssAnon:"

const char *const dk_phase_names[DK_PHASE_COUNT] = {
    "non_linear", "blinding", "unblinding", "checking", "products", "weights", "messages"};

/* Microseconds of CPU time in each phase, and last of wall time. */
enum { WALL = DK_PHASE_COUNT, CLOCKS };
static atomic_llong whole[CLOCKS], backward[CLOCKS], last_cpu, last_wall;
static double began_cpu, began_wall;
static size_t peak_bytes;

static void charge(size_t clock, atomic_llong *last, double seconds) {
    const long long now = (long long)(seconds * 1e6), spent = now - atomic_exchange(last, now);
    atomic_fetch_add(&whole[clock], spent);
    if (atomic_load(&dk_backward_passes))
        atomic_fetch_add(&backward[clock], spent);
}

/* Ticks that were held back arrive as one, so each counts for the time since the last. */
static void tick(int number) {
    (void)number;
    const int phase = atomic_load(&dk_unsampled_products) ? DK_PHASE_PRODUCTS : dk_current_phase;
    charge((size_t)phase, &last_cpu, dk_cpu_seconds());
    charge(WALL, &last_wall, dk_wall_seconds());
}

dk_status dk_profile_start(void) {
    for (size_t i = 0; i < CLOCKS; i++) {
        atomic_store(&whole[i], 0);
        atomic_store(&backward[i], 0);
    }
    began_cpu = dk_cpu_seconds();
    began_wall = dk_wall_seconds();
    atomic_store(&last_cpu, (long long)(began_cpu * 1e6));
    atomic_store(&last_wall, (long long)(began_wall * 1e6));
    peak_bytes = 0;
    const struct sigaction action = {.sa_handler = tick, .sa_flags = SA_RESTART};
    const struct itimerval timer = {{0, TICK_MICROSECONDS}, {0, TICK_MICROSECONDS}};
    if (sigaction(SIGPROF, &action, NULL) != 0 || setitimer(ITIMER_PROF, &timer, NULL) != 0)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot start the profiling timer");
    return DK_OK;
}

void dk_profile_note_memory(void) {
    FILE *status = fopen("/proc/self/status", "re");
    char line[256];
    while (status && fgets(line, sizeof line, status)) {
        if (strncmp(line, MEMORY_FIELD, strlen(MEMORY_FIELD)) != 0)
            continue;
        const size_t bytes = strtoull(line + strlen(MEMORY_FIELD), NULL, 10) * 1024;
        peak_bytes = DK_MAX(peak_bytes, bytes);
    }
    if (status)
        (void)fclose(status);
}

static double cpu_seconds_of(atomic_llong *clocks) {
    long long total = 0;
    for (size_t i = 0; i < DK_PHASE_COUNT; i++)
        total += atomic_load(&clocks[i]);
    return 1e-6 * (double)total;
}

static json_t *shares_of(atomic_llong *clocks) {
    const double total = DK_MAX(cpu_seconds_of(clocks), 1e-6);
    json_t *shares = json_object();
    for (size_t i = 0; i < DK_PHASE_COUNT; i++)
        json_object_set_new(shares, dk_phase_names[i],
                            json_real(1e-6 * (double)atomic_load(&clocks[i]) / total));
    return shares;
}

json_t *dk_profile_stop(void) {
    (void)setitimer(ITIMER_PROF, &(struct itimerval){0}, NULL);
    return json_pack("{sI sf so sf sf s{sf sf so}}", "peak_memory_bytes", (json_int_t)peak_bytes,
                     "sampled_seconds", cpu_seconds_of(whole), "cpu_shares", shares_of(whole),
                     "timed_cpu_seconds", dk_cpu_seconds() - began_cpu, "timed_wall_seconds",
                     dk_wall_seconds() - began_wall, "backward", "cpu_seconds",
                     cpu_seconds_of(backward), "wall_seconds",
                     1e-6 * (double)atomic_load(&backward[WALL]), "cpu_shares",
                     shares_of(backward));
}
