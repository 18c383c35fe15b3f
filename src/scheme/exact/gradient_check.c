#include "scheme/exact/gradient_check.h"

#include <string.h>

#include "base/phase.h"
#include "scheme/exact/gradient_kernels.h"

static size_t taps_of(const dk_conv *conv) {
    return (size_t)conv->window.kernel_h * (size_t)conv->window.kernel_w;
}

dk_status dk_gradient_check_begin(dk_gradient_check *check, const dk_conv *conv, size_t items,
                                  dk_noise *noise) {
    const size_t each = items * (size_t)conv->groups * DK_CHECKS;
    const size_t inputs = each * (dk_conv_inputs(conv) / (size_t)conv->in_c);
    const size_t projections = inputs + each * (dk_conv_outputs(conv) / (size_t)conv->out_c);
    const size_t challenge_bytes =
        ((size_t)conv->out_c + taps_of(conv) + (size_t)conv->in_c) * DK_CHECKS * sizeof(int32_t);
    check->inputs =
        dk_scratch_get(&check->memory, projections * sizeof(uint64_t) + challenge_bytes);
    if (!check->inputs)
        return dk_fail_memory();
    memset(check->inputs, 0, projections * sizeof(uint64_t));
    int32_t *challenges = (int32_t *)(check->inputs + projections);
    check->conv = conv;
    check->items = items;
    check->output_gradients = check->inputs + inputs;
    check->u = challenges;
    check->a = check->u + (size_t)conv->out_c * DK_CHECKS;
    check->v = check->a + taps_of(conv) * DK_CHECKS;
    return dk_noise_bytes(noise, challenges, challenge_bytes);
}

/* The gradient at one tap, through u and v. */
static dk_checksum expect_tap(const dk_gradient_check *check, int ky, int kx) {
    const dk_window *w = &check->conv->window;
    const size_t pixel = (size_t)check->conv->groups * DK_CHECKS;
    const int top = ky * w->dilation_h - w->pad_top, left = kx * w->dilation_w - w->pad_left;
    const dk_span rows = dk_outputs_inside(top, w->stride_h, w->in_h, w->out_h);
    const dk_span columns = dk_outputs_inside(left, w->stride_w, w->in_w, w->out_w);
    dk_checksum total = {0};
    for (size_t item = 0; item < check->items; item++)
        for (int y = rows.first; y < rows.end; y++) {
            const uint64_t *in =
                check->inputs + (item * w->in_h + (y * w->stride_h + top)) * w->in_w * pixel;
            const uint64_t *out =
                check->output_gradients + (item * w->out_h + y) * w->out_w * pixel;
            for (int x = columns.first; x < columns.end; x++)
                for (size_t at = 0; at < pixel; at += DK_CHECKS)
                    for (size_t i = 0; i < DK_CHECKS; i++)
                        total.sums[i] +=
                            in[(x * w->stride_w + left) * pixel + at + i] * out[x * pixel + at + i];
        }
    return total;
}

static dk_checksum expect(const dk_gradient_check *check) {
    const size_t taps = taps_of(check->conv), width = (size_t)check->conv->window.kernel_w;
    dk_checksum expected = {0};
    for (size_t t = 0; t < taps; t++) {
        const dk_checksum tap = expect_tap(check, (int)(t / width), (int)(t % width));
        for (size_t i = 0; i < DK_CHECKS; i++)
            expected.sums[i] += tap.sums[i] * (uint64_t)check->a[i * taps + t];
    }
    return expected;
}

bool dk_gradient_check_passes(const dk_gradient_check *check, const int32_t *sum) {
    DK_IN_PHASE(DK_PHASE_CHECKING);
    const dk_conv *conv = check->conv;
    const size_t outputs = (size_t)conv->out_c;
    const size_t group_in = (size_t)(conv->in_c / conv->groups);
    const size_t group_out = outputs / (size_t)conv->groups;
    const size_t taps = taps_of(conv);
    const dk_gradient_kernels *kernels = DK_SIMD_PICK(dk_gradient_kernels);
    const dk_checksum expected = expect(check);
    dk_checksum found = {0};
    for (size_t o = 0; o < outputs; o++)
        for (size_t t = 0; t < taps; t++, sum += group_in) {
            uint64_t sums[DK_CHECKS];
            kernels->project(sum, check->v + o / group_out * group_in, (size_t)conv->in_c, group_in,
                             sums);
            for (size_t i = 0; i < DK_CHECKS; i++)
                found.sums[i] += sums[i] * (uint64_t)check->u[i * outputs + o] *
                                 (uint64_t)check->a[i * taps + t];
        }
    return memcmp(&found, &expected, sizeof found) == 0;
}
