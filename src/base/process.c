#include "base/process.h"

#include <pthread.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>

/* A child inherits `names_given`, but finds `*name` zeroed, and so takes a higher number. */
static _Atomic dk_process names_given, ordinary_name;
static _Atomic dk_process *name = &ordinary_name;

static void forget_name(void) {
    atomic_store(name, 0);
}

/* The kernel's wiping also covers forks that bypass the C library. The handler covers systems
 * that cannot wipe, such as Gramine. */
static void watch_for_forks(void) {
    void *page =
        mmap(NULL, sizeof *name, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (page != MAP_FAILED) {
        (void)madvise(page, sizeof *name, MADV_WIPEONFORK);
        name = page;
    }
    (void)pthread_atfork(NULL, NULL, forget_name);
}

dk_process dk_this_process(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_for_forks);
    dk_process known = atomic_load(name);
    if (known)
        return known;
    const dk_process next = atomic_fetch_add(&names_given, 1) + 1;
    return atomic_compare_exchange_strong(name, &known, next) ? next : known;
}

dk_status dk_refuse_forked_copy(dk_process owner) {
    if (!dk_is_forked_copy(owner))
        return DK_OK;
    return dk_fail(DK_ERR_PRIVACY, "a forked process would repeat its parent's noise; open a new "
                                   "session or trainer after fork");
}

/* A size limit does not stop a dump into a pipe, so it is only for systems without prctl. */
void dk_forbid_core_dumps(void) {
    if (prctl(PR_SET_DUMPABLE, 0, 0, 0, 0) != 0)
        (void)setrlimit(RLIMIT_CORE, &(struct rlimit){0});
}
