/* The loop of training. */
#include <math.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/phase.h"
#include "train/checkpoint.h"
#include "train/random.h"
#include "train/validate.h"

/* Training has diverged once the loss passes this multiple of max(first loss, 1). */
#define DIVERGED 1e4
#define SAVE_SECONDS 60
#define WORK_PER_SAVE 20 /* keeps slow checkpoints to a twentieth of the time */

static void order_epoch(dk_trainer *trainer, uint64_t epoch) {
    if (trainer->order_epoch == epoch)
        return;
    trainer->order_epoch = epoch;
    const uint64_t seed = dk_random_for((uint64_t)trainer->recipe.seed, DK_FOR_SHUFFLING, epoch);
    size_t *order = trainer->order;
    for (size_t i = 0; i < trainer->data.count; i++) {
        const size_t other = trainer->recipe.no_shuffle ? i : dk_random(seed, i) % (i + 1);
        order[i] = other == i ? i : order[other];
        order[other] = i;
    }
}

static dk_batch share_batch(const dk_trainer *trainer, const dk_loader *data, const size_t *indices,
                            size_t total) {
    const dk_ranks *ranks = &trainer->network.ranks;
    const size_t first = dk_ranks_start(ranks, ranks->rank, total);
    return (dk_batch){.data = data,
                      .indices = indices + first,
                      .first = first,
                      .count = dk_ranks_start(ranks, ranks->rank + 1, total) - first,
                      .total = total,
                      .learning = data == &trainer->data,
                      .seed = (uint64_t)trainer->recipe.seed,
                      .step = data == &trainer->data ? trainer->step : 0};
}

/* Sets the trainer's order, and returns the samples of a step counted from 0. */
static const size_t *samples_of_step(dk_trainer *trainer, uint64_t step, size_t *count) {
    const size_t start = step % trainer->steps_per_epoch * trainer->batch;
    order_epoch(trainer, step / trainer->steps_per_epoch + 1);
    *count = DK_MIN(trainer->batch, trainer->data.count - start);
    return trainer->order + start;
}

/* Every rank reads all the samples, so that all fail alike. */
static dk_status validate(dk_trainer *trainer) {
    if (trainer->validated || trainer->step >= trainer->steps || !trainer->validates)
        return DK_OK;
    const dk_times began = dk_times_now();
    dk_failure bad = {0};
    const bool needs_all = trainer->steps - trainer->step >= trainer->steps_per_epoch;
    if (needs_all)
        DK_TRY(dk_validate_samples(trainer, &trainer->data, NULL, trainer->data.count, &bad));
    for (uint64_t step = trainer->step; !needs_all && step < trainer->steps; step++) {
        size_t count = 0;
        const size_t *indices = samples_of_step(trainer, step, &count);
        DK_TRY(dk_validate_samples(trainer, &trainer->data, indices, count, &bad));
    }
    if (trainer->test.count)
        DK_TRY(dk_validate_samples(trainer, &trainer->test, NULL, trainer->test.count, &bad));
    dk_times_add(&trainer->setup, began);
    trainer->validated = bad.status == DK_OK;
    if (trainer->validated)
        dk_warn_of_unshifted_labels(trainer);
    return trainer->validated ? DK_OK : dk_failure_raise(&bad);
}

static dk_status diverged(dk_trainer *trainer, const char *symptom) {
    trainer->spoilt = true;
    return dk_fail(DK_ERR_INPUT,
                   "training diverged at step %zu: %s; lower --lr, and check the data's scale",
                   trainer->step + 1, symptom);
}

/* NaN if every label is ignored, as in PyTorch. */
static dk_score mean_score(const dk_batch_sums *sums) {
    return (dk_score){sums->divisors.loss > 0 ? sums->score.loss / sums->divisors.loss : NAN,
                      sums->divisors.metric > 0 ? sums->score.metric / sums->divisors.metric : NAN};
}

/* NaN until a batch has had a label that counts. */
static double first_loss(const dk_trainer *trainer) {
    for (size_t i = 0; i < trainer->step; i++)
        if (!isnan(trainer->history[i].loss))
            return trainer->history[i].loss;
    return NAN;
}

static dk_status check_loss(dk_trainer *trainer, double loss) {
    const double first = isnan(first_loss(trainer)) ? loss : first_loss(trainer);
    if (isfinite(loss) && loss <= DIVERGED * DK_MAX(first, 1))
        return DK_OK;
    if (trainer->recipe.seal)
        return diverged(trainer, "the loss is too large");
    char symptom[64] = "the loss is not a number";
    if (!isnan(loss))
        (void)snprintf(symptom, sizeof symptom, "the loss is %.3g", loss);
    return diverged(trainer, symptom);
}

static dk_status save(dk_trainer *trainer) {
    if (!*trainer->recipe.checkpoint || trainer->step == trainer->saved_step ||
        trainer->network.ranks.rank != 0)
        return DK_OK;
    const dk_times began = dk_times_now();
    DK_TRY(dk_checkpoint_save(trainer));
    dk_times_add(&trainer->saving, began);
    const double now = dk_wall_seconds();
    trainer->next_save = now + DK_MAX(SAVE_SECONDS, WORK_PER_SAVE * (now - began.wall));
    return DK_OK;
}

static bool save_is_due(const dk_trainer *trainer) {
    const size_t every = (size_t)trainer->recipe.checkpoint_steps;
    return every ? trainer->step % every == 0 : dk_wall_seconds() >= trainer->next_save;
}

static dk_status learn(dk_trainer *trainer, const dk_batch *batch, double rate) {
    dk_network *network = &trainer->network;
    DK_TRY(dk_network_backward(network, batch));
    DK_TRY(dk_optimizer_gather(&trainer->optimizer, network));
    const dk_recipe *recipe = &trainer->recipe;
    const dk_update_rule rule = {(dk_optimizer)recipe->optimizer, rate, recipe->momentum,
                                 recipe->weight_decay, trainer->step + 1};
    bool finite = false;
    trainer->spoilt = true;
    DK_TRY(dk_optimizer_apply(&trainer->optimizer, network, &rule, &finite));
    if (!finite || !dk_network_track_statistics(network, batch))
        return diverged(trainer, "a weight is no longer finite");
    dk_network_reweigh(network);
    trainer->spoilt = false;
    return DK_OK;
}

static dk_status take_step(dk_trainer *trainer) {
    if (!dk_reserve(&trainer->history, &trainer->history_capacity, trainer->step + 1,
                    sizeof *trainer->history))
        return dk_fail_memory();
    dk_times began = dk_times_now();
    const uint64_t epoch = trainer->step / trainer->steps_per_epoch + 1;
    size_t count = 0;
    const size_t *indices = samples_of_step(trainer, trainer->step, &count);
    const dk_batch batch = share_batch(trainer, &trainer->data, indices, count);
    dk_batch_sums tally;
    DK_TRY(dk_network_forward(&trainer->network, &batch, &tally));
    const dk_step_record record = {.step = trainer->step + 1,
                                   .epoch = epoch,
                                   .learning_rate =
                                       dk_recipe_rate(&trainer->recipe, trainer->step,
                                                      trainer->steps, trainer->steps_per_epoch),
                                   .loss = mean_score(&tally).loss,
                                   .accuracy = mean_score(&tally).metric,
                                   .test_loss = NAN,
                                   .test_accuracy = NAN};
    if (tally.divisors.loss > 0)
        DK_TRY(check_loss(trainer, record.loss));
    dk_times_add(&trainer->learning, began);
    /* Saved before the update, since the loss has just shown that these weights have not diverged.
     */
    if (save_is_due(trainer))
        DK_TRY(save(trainer));
    began = dk_times_now();
    atomic_fetch_add(&dk_backward_passes, 1);
    const dk_status learnt = learn(trainer, &batch, record.learning_rate);
    atomic_fetch_sub(&dk_backward_passes, 1);
    DK_TRY(learnt);
    dk_times_add(&trainer->learning, began);
    if (trainer->step == trainer->first_step)
        trainer->first_learning = trainer->learning;
    trainer->samples += batch.total;
    trainer->history[trainer->step++] = record;
    return DK_OK;
}

static dk_status test(dk_trainer *trainer, dk_step_record *record) {
    const dk_times began = dk_times_now();
    const size_t count = trainer->test.count;
    size_t *indices = trainer->order + trainer->data.count;
    dk_batch_sums sum = {0};
    for (size_t start = 0; start < count; start += trainer->batch) {
        const size_t total = DK_MIN(trainer->batch, count - start);
        for (size_t i = 0; i < total; i++)
            indices[i] = start + i;
        const dk_batch batch = share_batch(trainer, &trainer->test, indices, total);
        dk_batch_sums tally;
        DK_TRY(dk_network_forward(&trainer->network, &batch, &tally));
        sum.score.loss += tally.score.loss;
        sum.score.metric += tally.score.metric;
        sum.divisors.loss += tally.divisors.loss;
        sum.divisors.metric += tally.divisors.metric;
    }
    record->test_loss = mean_score(&sum).loss;
    record->test_accuracy = mean_score(&sum).metric;
    if (sum.divisors.metric == 0 && !trainer->recipe.seal)
        dk_notify(trainer->options, "every label of the test data is ignored; see --ignore-index");
    dk_times_add(&trainer->testing, began);
    return DK_OK;
}

static dk_status test_if_due(dk_trainer *trainer) {
    if (!trainer->test.count || !trainer->step)
        return DK_OK;
    dk_step_record *last = &trainer->history[trainer->step - 1];
    const bool is_end =
        trainer->step % trainer->steps_per_epoch == 0 || trainer->step == trainer->steps;
    return is_end && isnan(last->test_accuracy) ? test(trainer, last) : DK_OK;
}

dk_status dk_trainer_run(dk_trainer *trainer, dk_progress_fn *progress, void *user) {
    if (!trainer)
        return dk_fail(DK_ERR_USAGE, "dk_trainer_run needs a trainer");
    DK_TRY(dk_refuse_forked_copy(trainer->owner));
    if (trainer->spoilt)
        return dk_fail_spoilt();
    dk_forbid_core_dumps();
    DK_TRY(validate(trainer));
    trainer->next_save = dk_wall_seconds() + SAVE_SECONDS;
    DK_TRY(test_if_due(trainer));
    while (trainer->step < trainer->steps) {
        DK_TRY(take_step(trainer));
        DK_TRY(test_if_due(trainer));
        dk_set_error("the progress callback ended the run");
        if (progress)
            DK_TRY(progress(user, &trainer->history[trainer->step - 1], trainer->steps));
        DK_TRY(dk_refuse_forked_copy(trainer->owner)); /* the callback may have forked */
    }
    if (isnan(first_loss(trainer)))
        return dk_fail(DK_ERR_INPUT, "nothing was learnt, since every label was ignored or had a "
                                     "weight of 0; see --ignore-index and --class-weights");
    return trainer->recipe.passing_checkpoint ? DK_OK : save(trainer);
}
