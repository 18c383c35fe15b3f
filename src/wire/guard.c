#include "wire/guard.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>

struct dk_guard {
    void *at;
    size_t bytes;
    atomic_bool lost;
    dk_guard *next;
};

/* The handler may take this lock: it does so only for a fault, and no holder touches a file. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static dk_guard *guards;
static struct sigaction earlier;

static void take_lock(void) {
    pthread_mutex_lock(&lock);
}

static void drop_lock(void) {
    pthread_mutex_unlock(&lock);
}

static bool replace_mapping(const void *address) {
    const int flags = MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    take_lock();
    dk_guard *guard = guards;
    while (guard && (uintptr_t)address - (uintptr_t)guard->at >= guard->bytes)
        guard = guard->next;
    const bool replaced = guard && (atomic_exchange(&guard->lost, true) ||
                                    mmap(guard->at, guard->bytes, PROT_READ | PROT_WRITE, flags, -1,
                                         0) != MAP_FAILED);
    drop_lock();
    return replaced;
}

static void on_bus_error(int number, siginfo_t *info, void *context) {
    const int cause = errno;
    const bool replaced = info->si_code == BUS_ADRERR && replace_mapping(info->si_addr);
    errno = cause;
    if (replaced)
        return;
    if (earlier.sa_handler == SIG_DFL || earlier.sa_handler == SIG_IGN) {
        (void)sigaction(number, &earlier, NULL);
        (void)raise(number);
    } else if (earlier.sa_flags & SA_SIGINFO) {
        earlier.sa_sigaction(number, info, context);
    } else {
        earlier.sa_handler(number);
    }
}

static void install_handler(void) {
    const struct sigaction action = {.sa_sigaction = on_bus_error,
                                     .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_RESTART};
    (void)pthread_atfork(take_lock, drop_lock, drop_lock);
    (void)sigaction(SIGBUS, &action, &earlier);
}

dk_status dk_guard_new(void *at, size_t bytes, dk_guard **guard) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, install_handler);
    dk_guard *made = *guard = malloc(sizeof *made);
    if (!made)
        return dk_fail_memory();
    take_lock();
    *made = (dk_guard){.at = at, .bytes = bytes, .next = guards};
    guards = made;
    drop_lock();
    return DK_OK;
}

void dk_guard_free(dk_guard *guard) {
    if (!guard)
        return;
    take_lock();
    dk_guard **place = &guards;
    while (*place != guard)
        place = &(*place)->next;
    *place = guard->next;
    drop_lock();
    free(guard);
}

bool dk_guard_is_lost(const dk_guard *guard) {
    return guard && atomic_load(&guard->lost);
}
