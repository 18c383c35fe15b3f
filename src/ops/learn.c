#include "ops/learn.h"

#include <math.h>

#include "base/memory.h"
#include "ops/learn/kernels.h"

void dk_max_pool_forward(const dk_pool_params *pool, const float *input, float *output,
                         int32_t *winners) {
    DK_SIMD_PICK(dk_unpool_kernels)->max_forward(pool, input, output, winners);
}

void dk_max_pool_backward(const dk_pool_params *pool, const float *output_gradient,
                          const int32_t *winners, float *input_gradient) {
    DK_SIMD_PICK(dk_unpool_kernels)->max_backward(pool, output_gradient, winners, input_gradient);
}

void dk_channel_moments(dk_rows size, const float *input, double *sums) {
    DK_SIMD_PICK(dk_channel_kernels)->moments(size, input, sums);
}

void dk_normalize(dk_rows size, const dk_normalizer *by, dk_clip clip, const float *input,
                  const float *residual, float *output) {
    DK_SIMD_PICK(dk_channel_kernels)->normalize(size, by, clip, input, residual, output);
    dk_end_streaming();
}

void dk_gate_gradient(dk_rows size, const dk_gate *gate, float *gradient, double *sums) {
    DK_SIMD_PICK(dk_channel_kernels)->gate(size, gate, gradient, sums);
}

void dk_normalize_backward(dk_rows size, const dk_gate *gate, const float *trend,
                           const float *gradient, bool add, float *input_gradient) {
    DK_SIMD_PICK(dk_channel_kernels)
        ->normalize_backward(size, gate, trend, gradient, add, input_gradient);
    dk_end_streaming();
}

void dk_accumulate(const float *addend, float *sum, size_t count) {
    DK_SIMD_PICK(dk_update_kernels)->accumulate(addend, sum, count);
}

void dk_dropout(float ratio, uint64_t seed, const float *input, float *output, size_t count) {
    DK_SIMD_PICK(dk_update_kernels)->dropout(ratio, seed, input, output, count);
}

size_t dk_update_moments(const dk_update_rule *rule) {
    if (rule->optimizer == DK_ADAM || rule->optimizer == DK_ADAMW)
        return 2;
    return rule->momentum != 0;
}

bool dk_update(const dk_update_rule *rule, const float *gradient,
               float *const moments[DK_MOST_MOMENTS], float *weights, size_t count) {
    return DK_SIMD_PICK(dk_update_kernels)->update(rule, gradient, moments, weights, count);
}
