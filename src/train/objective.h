/* The loss of a run: which targets the model's output takes, and how a sample is scored. */
#ifndef DK_TRAIN_OBJECTIVE_H
#define DK_TRAIN_OBJECTIVE_H

#include "ops/graph.h"
#include "ops/loss.h"
#include "train/settings.h"

typedef struct dk_objective {
    dk_loss_kind kind;
    dk_axis axis;          /* of the output, along its classes */
    dk_shape output;       /* of one sample */
    dk_shape target;       /* likewise */
    size_t target_count;   /* its elements */
    float ignored;         /* a label */
    float *weights;        /* one for each class, or NULL */
    bool guessed_the_axis; /* two of the output's axes could have been that of the classes */
} dk_objective;

/* `target` is the shape in the training data. Free `objective->weights` whatever the result. */
DK_MUST_USE dk_status dk_objective_init(const dk_recipe *recipe, const dk_graph *graph,
                                        const dk_shape *target, dk_objective *objective);

/* Fails unless targets of this shape fit the output, as they are or as one-hot rows. */
DK_MUST_USE dk_status dk_objective_fit(const dk_objective *objective, const dk_field *target,
                                       bool *one_hot);
/* Fails unless one sample's target is in range. A `discreet` reason shows no value or place. */
DK_MUST_USE dk_status dk_objective_check(const dk_objective *objective, const char *name,
                                         const float *target, bool discreet);

/* What the sums of a dk_score are divided by, to give their means. */
typedef struct dk_divisors {
    double loss, metric;
} dk_divisors;

dk_divisors dk_objective_weigh(const dk_objective *objective, const float *target);
/* Sums over one sample. `gradient`, unless NULL, is set to `scale` times that of the loss. */
dk_score dk_objective_score(const dk_objective *objective, const float *output, const float *target,
                            double scale, float *gradient);

/* "accuracy" or "mae" */
const char *dk_objective_metric(const dk_objective *objective);

#endif
