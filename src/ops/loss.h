/* Losses, as torch.nn.functional defines them. */
#ifndef DK_OPS_LOSS_H
#define DK_OPS_LOSS_H

#include <stdbool.h>
#include <stddef.h>

typedef struct dk_score {
    double loss;
    double metric; /* 1 for a right prediction and 0 for a wrong one, or the absolute error */
} dk_score;

/* In each, `gradient`, unless NULL, is set to `scale` times that of the loss. */

/* Of `classes` logits that lie `stride` apart, as their gradients do. */
dk_score dk_cross_entropy(const float *logits, size_t classes, size_t stride, size_t label,
                          double scale, float *gradient);
/* `target` is from 0 to 1. Logit 0 divides the predictions, and 0.5 the targets. */
dk_score dk_binary_cross_entropy(float logit, float target, float positive_weight, double scale,
                                 float *gradient);
dk_score dk_squared_error(float output, float target, double scale, float *gradient);

#endif
