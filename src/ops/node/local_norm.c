#include "base/memory.h"
#include "ops/node/kernels.h"

/* Nearly every model has a beta of 3/4, and two roots are far quicker than a power. */
static double power(double base, float exponent) {
    return exponent == 0.75F ? sqrt(base * sqrt(base)) : pow(base, exponent);
}

void dk_local_norm_forward(const dk_local_norm_params *params, const float *input, float *output) {
    const dk_axis axis = params->axis;
    const double weight = params->alpha / (double)params->size;
    for (size_t block = 0; block < axis.outer; block++, input += axis.length * axis.inner)
        for (size_t c = 0; c < axis.length; c++) {
            const size_t first = c - DK_MIN(c, (params->size - 1) / 2);
            const size_t end = DK_MIN(c + params->size / 2 + 1, axis.length);
            for (size_t i = 0; i < axis.inner; i++) {
                double squares = 0;
                for (size_t near = first; near < end; near++)
                    squares += (double)input[near * axis.inner + i] * input[near * axis.inner + i];
                *output++ = (float)(input[c * axis.inner + i] /
                                    power(params->bias + weight * squares, params->beta));
            }
        }
}
