#include "cli/mpi_job.h"

#include <string.h>
#include <unistd.h>

#include "base/text.h"
#include "cli/console.h"
#include "cli/signals.h"
#include "ranks/training.h"
#include "train/trainer.h"

#define DEFAULT_TIMEOUT 3600
#define DEFERENCE_SECONDS 3

dk_status dk_mpi_job_find(dk_mpi_job *mpi_job) {
    DK_TRY(dk_launch_place(&mpi_job->place));
    dk_console_set_rank(mpi_job->place.rank);
    return DK_OK;
}

/* Ranks say much the same while they set up, so the others hold their notices back until they know
 * those of rank 0. Later ones are about a rank's own workers. */
static void hear(void *user, const char *line) {
    dk_mpi_job *mpi_job = user;
    const bool is_held =
        !mpi_job->started && strlen(mpi_job->notices) + strlen(line) + 1 < sizeof mpi_job->notices;
    if (is_held)
        dk_text_append(mpi_job->notices, sizeof mpi_job->notices, "%s\n", line);
    if (!is_held || mpi_job->place.rank == 0)
        dk_console_alert(line);
}

static dk_status release_notices(dk_mpi_job *mpi_job) {
    char leaders[DK_MPI_JOB_NOTICE_BYTES], *rest = NULL;
    mpi_job->started = true;
    memcpy(leaders, mpi_job->notices, sizeof leaders);
    DK_TRY(dk_group_broadcast(mpi_job->group, leaders, sizeof leaders - 1));
    for (char *line = strtok_r(mpi_job->notices, "\n", &rest); line;
         line = strtok_r(NULL, "\n", &rest))
        if (!strstr(leaders, line))
            dk_console_alert(line);
    return DK_OK;
}

static dk_status adapt_options(dk_mpi_job *mpi_job, dk_options *options) {
    dk_options_on_notice(options, hear, mpi_job);
    if (!options->record)
        return DK_OK;
    char folder[PATH_MAX + 16] = "";
    dk_text_append(folder, sizeof folder, "%s/rank-%zu", options->record, mpi_job->place.rank);
    return dk_options_set(options, "record", folder);
}

static bool uses_workers(const dk_options *options) {
    return dk_scheme_offloads(options->policy.scheme);
}

/* mpirun binds a rank to one core by default, and local workers would inherit that. */
static void claim_cores(const dk_options *options) {
    const bool starts_workers =
        uses_workers(options) && (options->local_workers || !options->workers.count);
    dk_launch_unbind(starts_workers ? SIZE_MAX : options->threads);
}

static dk_status meet(dk_mpi_job *mpi_job, const dk_options *options, dk_keyring *keyring,
                      double timeout) {
    DK_TRY(dk_launch_connect(mpi_job->place, &mpi_job->carrier));
    DK_TRY(dk_keyring_open(mpi_job->key_path, mpi_job->trust_path, keyring));
    if (uses_workers(options) && options->workers.count)
        DK_TRY(dk_keyring_exclude(keyring, (const char *const *)options->trust.items,
                                  options->trust.count));
    return dk_group_join(&(dk_group_config){mpi_job->carrier, keyring, timeout, dk_signals_check},
                         &mpi_job->group);
}

dk_status dk_mpi_job_join(dk_mpi_job *mpi_job, dk_options *options, bool is_sealed) {
    double timeout = DEFAULT_TIMEOUT;
    if (mpi_job->timeout && dk_parse_real(mpi_job->timeout, 0.01, 1e6, &timeout) != DK_OK)
        return dk_fail_in(DK_ERR_USAGE, "--rank-timeout");
    if (mpi_job->place.launched)
        claim_cores(options);
    if (mpi_job->place.count == 1)
        return DK_OK;
    if (is_sealed)
        return dk_fail(DK_ERR_PRIVACY,
                       "whoever starts a job picks its ranks, and they see gradients; train on "
                       "sealed data with one rank, and scale it with --threads");
    DK_TRY(adapt_options(mpi_job, options));
    dk_keyring keyring = {0};
    const dk_status status = meet(mpi_job, options, &keyring, timeout);
    dk_keyring_close(&keyring);
    return status;
}

dk_status dk_mpi_job_open_trainer(dk_mpi_job *mpi_job, const dk_model *model,
                                  const dk_options *options, const dk_recipe *recipe,
                                  const dk_examples *data, const dk_examples *test,
                                  bool slow_to_read, dk_trainer **trainer) {
    const dk_trainer_extras extras = {.ranks = mpi_job->group ? dk_group_ranks(mpi_job->group)
                                                              : (dk_ranks){0},
                                      .slow_to_read = slow_to_read};
    DK_TRY(dk_trainer_open_examples_with(model, options, recipe, data, test, &extras, trainer));
    if (!mpi_job->group)
        return DK_OK;
    DK_TRY(dk_training_agree(mpi_job->group, *trainer));
    DK_TRY(release_notices(mpi_job));
    dk_group_restart_traffic(mpi_job->group);
    return DK_OK;
}

void dk_mpi_job_end_step(const dk_mpi_job *mpi_job, uint64_t step) {
    if (mpi_job->group)
        dk_group_bind_step(mpi_job->group, step);
}

dk_status dk_mpi_job_report(const dk_mpi_job *mpi_job, const dk_trainer *trainer, char **json) {
    return mpi_job->group ? dk_training_report(mpi_job->group, trainer, json)
                          : dk_trainer_report(trainer, json);
}

void dk_mpi_job_leave(dk_mpi_job *mpi_job, dk_status status) {
    dk_group_close(mpi_job->group);
    mpi_job->group = NULL;
    if (status == DK_OK && mpi_job->carrier)
        mpi_job->carrier->finish(mpi_job->carrier);
    /* Most failures meet every rank. If rank 0 reports this one, mpirun ends us in our sleep. */
    if (mpi_job->place.rank != 0 &&
        (status == DK_ERR_USAGE || status == DK_ERR_INPUT || status == DK_ERR_PRIVACY))
        (void)sleep(DEFERENCE_SECONDS);
}
