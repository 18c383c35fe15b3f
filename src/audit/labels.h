/* Guesses labels from what workers got of the last layer's output gradient. In the clear that is
 * softmax minus one-hot, which is negative only at the label. The guesses never use the truth. */
#ifndef DK_AUDIT_LABELS_H
#define DK_AUDIT_LABELS_H

#include "audit/observation.h"

#define DK_NO_GUESS UINT32_MAX

typedef struct dk_label_attack {
    size_t classes, collusion, count;
    uint32_t *truth, *guesses; /* of each sample */
    size_t rounds, widest;     /* virtual batches that gave guesses, and their most samples */
} dk_label_attack;

/* Release it whatever the result. */
DK_MUST_USE dk_status dk_labels_attack_init(dk_label_attack *attack, size_t classes,
                                            size_t collusion, size_t count);
void dk_labels_attack_release(dk_label_attack *attack);

/* Guesses for the samples from `first` on, from the shares of their input gradient. A sample keeps
 * its first guess. The observation must have a channel for each class. */
DK_MUST_USE dk_status dk_labels_attack_round(dk_label_attack *attack,
                                             const dk_observation *observation, size_t first);

/* Guesses for one sample from a single share of a weight gradient, whose sign is secret if it is in
 * floats. The share may have several channels for each class. `member` is the sample's place in a
 * virtual batch of `k`. */
DK_MUST_USE dk_status dk_labels_attack_share(dk_label_attack *attack,
                                             const dk_observation *observation, size_t sample,
                                             size_t member, size_t k);

typedef struct dk_label_score {
    size_t guessed, right;
    size_t threshold; /* the most that luck gets right; `guessed` if nothing can be told */
} dk_label_score;

dk_label_score dk_labels_attack_score(const dk_label_attack *attack);

#endif
