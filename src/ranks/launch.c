#include "ranks/launch.h"

#include <sched.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/module.h"
#include "base/text.h"

/* Open MPI's mpirun, Slurm's srun --mpi=pmix, and the launchers of the MPICH family. */
static const struct {
    const char *rank, *count;
} launchers[] = {{"OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"},
                 {"PMIX_RANK", "SLURM_STEP_NUM_TASKS"},
                 {"PMI_RANK", "PMI_SIZE"}};

dk_status dk_launch_place(dk_rank_place *place) {
    *place = (dk_rank_place){.count = 1};
    for (size_t i = 0; i < DK_COUNT(launchers); i++) {
        const char *rank_text = getenv(launchers[i].rank), *count_text = getenv(launchers[i].count);
        if (!rank_text || !count_text)
            continue;
        int64_t rank = 0, count = 0;
        if (dk_parse_integer(count_text, 1, DK_MAX_RANKS, &count) != DK_OK)
            return dk_fail_in(DK_ERR_USAGE, "%s", launchers[i].count);
        if (dk_parse_integer(rank_text, 0, count - 1, &rank) != DK_OK)
            return dk_fail_in(DK_ERR_USAGE, "%s", launchers[i].rank);
        *place = (dk_rank_place){(size_t)rank, (size_t)count, true};
        break;
    }
    return DK_OK;
}

void dk_launch_unbind(size_t wanted) {
    cpu_set_t ours, launcher;
    if (sched_getaffinity(0, sizeof ours, &ours) != 0 || (size_t)CPU_COUNT(&ours) >= wanted ||
        sched_getaffinity(getppid(), sizeof launcher, &launcher) != 0)
        return;
    CPU_OR(&ours, &ours, &launcher);
    (void)sched_setaffinity(0, sizeof ours, &ours);
}

dk_status dk_launch_connect(dk_rank_place place, dk_carrier **carrier) {
    void *symbol = NULL;
    const dk_status status =
        dk_module_load("mpi", "docs/training.md", DK_CARRIER_SYMBOL, DK_CARRIER_VERSION, &symbol);
    if (status != DK_OK)
        return dk_fail_in(status, "%zu ranks cannot train together", place.count);
    dk_carrier *loaded = symbol;
    if (!loaded->open(loaded))
        return dk_fail(DK_ERR_SYSTEM, "Open MPI did not start; try 'mpirun -n 2 hostname'");
    if (loaded->rank != place.rank || loaded->count != place.count)
        return dk_fail(DK_ERR_USAGE,
                       "the launcher started %zu ranks, but Open MPI sees %zu; use the mpirun of "
                       "the Open MPI that darknight was built with",
                       place.count, loaded->count);
    *carrier = loaded;
    return DK_OK;
}

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>

/* Open MPI's PMIx thread loses a little memory for each peer. */
DK_API const char *__lsan_default_suppressions(void) {
    return "leak:libpmix\n";
}

DK_API const char *__lsan_default_options(void) {
    return "print_suppressions=0";
}
#endif
