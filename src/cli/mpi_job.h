/* `darknight train` as one of the ranks that mpirun started. Outside mpirun it is an MPI job of
 * one. */
#ifndef DK_CLI_MPI_JOB_H
#define DK_CLI_MPI_JOB_H

#include "ranks/group.h"
#include "ranks/launch.h"

#define DK_MPI_JOB_NOTICE_BYTES 4096

typedef struct dk_mpi_job {
    const char *key_path, *trust_path, *timeout;
    dk_rank_place place;
    dk_carrier *carrier;
    dk_group *group; /* NULL in an MPI job of one */
    bool started;
    char notices[DK_MPI_JOB_NOTICE_BYTES]; /* of the set-up, one a line */
} dk_mpi_job;

// clang-format off
#define DK_MPI_JOB_FLAGS(mpi_job)                                                                        \
    {"rank-key", "FILE", "under mpirun: our key (default: ~/.config/darknight/rank.key)",          \
     &(mpi_job).key_path},                                                                            \
    {"rank-trust", "PATH", "other ranks' public keys (default: ~/.config/darknight/ranks)",        \
     &(mpi_job).trust_path},                                                                          \
    {"rank-timeout", "SECONDS", "stop if another rank takes longer to answer (default: 3600)",     \
     &(mpi_job).timeout}
// clang-format on

/* Finds our rank, and silences the console unless it is 0. Leave the MPI job whatever the result.
 */
DK_MUST_USE dk_status dk_mpi_job_find(dk_mpi_job *mpi_job);

/* Starts MPI and meets the other ranks. `options` become this rank's, and point to the MPI job. */
DK_MUST_USE dk_status dk_mpi_job_join(dk_mpi_job *mpi_job, dk_options *options, bool is_sealed);

/* dk_trainer_open_examples, for our part of each batch. Close the trainer whatever the result. */
DK_MUST_USE dk_status dk_mpi_job_open_trainer(dk_mpi_job *mpi_job, const dk_model *model,
                                              const dk_options *options, const dk_recipe *recipe,
                                              const dk_examples *data, const dk_examples *test,
                                              bool slow_to_read, dk_trainer **trainer);

void dk_mpi_job_end_step(const dk_mpi_job *mpi_job, uint64_t step);

/* The job's report. It succeeds only once every rank has taken the last step. */
DK_MUST_USE dk_status dk_mpi_job_report(const dk_mpi_job *mpi_job, const dk_trainer *trainer,
                                        char **json);

/* Call last, with the command's status. */
void dk_mpi_job_leave(dk_mpi_job *mpi_job, dk_status status);

#endif
