#include "ops/loss.h"

#include <math.h>

#include "base/memory.h"
#include "ops/node.h"

#define BLOCK 256

/* Returns the sum of e^(logit - top), and leaves each term in `terms` unless that is NULL. */
static double exponentiate(const float *logits, size_t classes, size_t stride, float top,
                           float *terms) {
    double sum = 0;
    for (size_t first = 0; first < classes; first += BLOCK) {
        const size_t count = DK_MIN(classes - first, BLOCK);
        float block[BLOCK];
        for (size_t i = 0; i < count; i++)
            block[i] = logits[(first + i) * stride] - top;
        dk_activate(&(dk_activation){.kind = DK_ACT_EXP}, block, block, count);
        for (size_t i = 0; i < count; i++)
            sum += block[i];
        for (size_t i = 0; terms && i < count; i++)
            terms[(first + i) * stride] = block[i];
    }
    return sum;
}

dk_score dk_cross_entropy(const float *logits, size_t classes, size_t stride, size_t label,
                          double scale, float *gradient) {
    size_t best = 0;
    float top = logits[0];
    bool has_nan = false;
    for (size_t i = 0; i < classes; i++) {
        has_nan |= isnan(logits[i * stride]) != 0;
        if (logits[i * stride] > top)
            top = logits[(best = i) * stride];
    }
    const double sum = exponentiate(logits, classes, stride, top, gradient);
    if (gradient) {
        const double each = scale / sum, own = gradient[label * stride] - sum;
        for (size_t i = 0; i < classes; i++)
            gradient[i * stride] = (float)(each * gradient[i * stride]);
        gradient[label * stride] = (float)(each * own);
    }
    const double loss = log(sum) + ((double)top - logits[label * stride]);
    return (dk_score){has_nan || top == INFINITY ? NAN : loss, best == label};
}

dk_score dk_binary_cross_entropy(float logit, float target, float positive_weight, double scale,
                                 float *gradient) {
    const double z = logit, small = exp(-fabs(z)), tail = log1p(small);
    const double yes = (z > 0 ? 1 : small) / (1 + small), no = (z > 0 ? small : 1) / (1 + small);
    const double positive = (double)positive_weight * target, negative = 1 - (double)target;
    if (gradient)
        *gradient = (float)(scale * (negative * yes - positive * no));
    return (dk_score){positive * (tail + fmax(-z, 0)) + negative * (tail + fmax(z, 0)),
                      (z > 0) == (target > 0.5F)};
}

dk_score dk_squared_error(float output, float target, double scale, float *gradient) {
    const double error = (double)output - target;
    if (gradient)
        *gradient = (float)(scale * 2 * error);
    return (dk_score){error * error, fabs(error)};
}
