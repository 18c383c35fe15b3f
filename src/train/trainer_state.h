/* The inside of a dk_trainer. */
#ifndef DK_TRAIN_TRAINER_STATE_H
#define DK_TRAIN_TRAINER_STATE_H

#include "base/clock.h"
#include "base/file_lock.h"
#include "base/process.h"
#include "train/facts.h"
#include "train/identity.h"
#include "train/optimizer.h"
#include "train/settings.h"

struct dk_trainer {
    dk_options *options;
    dk_recipe recipe;
    dk_loader data, test; /* `test` has a count of 0 if there is none */
    dk_trainable *model;
    bool *trained;
    dk_network network;
    dk_optimizer_state optimizer;
    dk_process owner;
    atomic_bool cancel;
    bool validates; /* before the first step; otherwise each batch is checked as it is read */
    bool validated; /* the samples of all remaining steps */
    _Atomic uint64_t unlike_labels; /* a bit for each input that some checked label differs from */
    bool spoilt;                    /* the parameters are not those of any whole step */

    size_t batch;
    uint64_t steps_per_epoch, steps;
    size_t *order;        /* of the samples in `order_epoch`, then room for a batch of the test's */
    uint64_t order_epoch; /* counted from 1 */
    dk_step_record *history;
    size_t step, history_capacity; /* steps taken */

    dk_digest model_digest, data_digest; /* tie a checkpoint to this run */
    size_t saved_step;                   /* of the checkpoint */
    double next_save;                    /* on the wall clock */
    dk_file_lock checkpoint_lock, output_lock;

    size_t fixed_bytes; /* of trusted memory that is not in pages */
    size_t first_step, samples;
    dk_times setup, first_learning, learning, testing, saving;
};

#define dk_fail_spoilt()                                                                           \
    dk_fail(DK_ERR_USAGE, "an earlier failure spoilt the weights; resume from the checkpoint")

#endif
