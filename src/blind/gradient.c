#include "blind/gradient.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "blind/field.h"
#include "blind/gradient_check.h"
#include "blind/scheme.h"
#include "ops/product.h"

/* Each channel of each operand is rounded to this norm at most, so by Cauchy-Schwarz no element of
 * the sum passes P / 2. */
#define CHANNEL_NORM 41039
_Static_assert(1ULL * CHANNEL_NORM * CHANNEL_NORM <= DK_MODULUS / 2, "a sum could overflow");

#define BLOCK_ELEMENTS 1024

/* One of the two tensors, handled in blocks of whole pixels. */
typedef struct operand {
    const float *values;
    size_t pixels, channels, block; /* of an item; the block in elements */
    uint32_t dither;
    bool finite;
    float *scales;  /* [block] */
    float *unscale; /* [channels] */
    dk_scratch memory;
} operand;

struct dk_gradient {
    const dk_blind_kernels *kernels;
    dk_conv conv;
    size_t items;
    operand x, delta;
    dk_gradient_check check;
    bool checked;
    dk_scratch rows, code, sum;
};

dk_status dk_gradient_new(dk_gradient **gradient) {
    *gradient = calloc(1, sizeof **gradient);
    if (!*gradient)
        return dk_fail_memory();
    (*gradient)->kernels = dk_blind_kernels_pick();
    return DK_OK;
}

void dk_gradient_free(dk_gradient *gradient) {
    if (!gradient)
        return;
    const dk_scratch all[] = {gradient->x.memory, gradient->delta.memory, gradient->rows,
                              gradient->code,     gradient->sum,          gradient->check.memory};
    for (size_t i = 0; i < DK_COUNT(all); i++)
        dk_free_secret(all[i].memory, all[i].bytes);
    dk_free_secret(gradient, sizeof *gradient);
}

static dk_status measure(dk_gradient *gradient, operand *o, const float *values, size_t elements,
                         int channels, uint64_t dither) {
    o->values = values;
    o->channels = (size_t)channels;
    o->pixels = elements / o->channels;
    o->block = DK_MIN(dk_divide_up(BLOCK_ELEMENTS, o->channels), o->pixels) * o->channels;
    o->dither = (uint32_t)((dither * 0x9E3779B97F4A7C15U) >> 32);
    o->scales = dk_scratch_get(&o->memory, (o->block + o->channels) * sizeof(float));
    double *squares = dk_scratch_get(&gradient->rows, o->block * sizeof(double));
    if (!o->scales || !squares)
        return dk_fail_memory();
    o->unscale = o->scales + o->block;
    memset(squares, 0, o->block * sizeof *squares);
    const size_t total = gradient->items * elements;
    for (size_t at = 0; at < total; at += o->block)
        gradient->kernels->add_squares(values + at, squares, DK_MIN(total - at, o->block));
    for (size_t i = o->channels; i < o->block; i++)
        squares[i % o->channels] += squares[i];

    /* Stochastic rounding moves each number by less than one, and float rounding a little more. */
    const double room = CHANNEL_NORM * (1 - 0x1p-20) - 1.01 * sqrt((double)total / channels);
    o->finite = true;
    for (size_t c = 0; c < o->channels; c++) {
        o->finite &= isfinite(squares[c]) != 0;
        o->scales[c] = squares[c] > 0 ? (float)fmin(room / sqrt(squares[c]), 0x1p126) : 1;
        o->unscale[c] = 1 / o->scales[c];
    }
    for (size_t i = o->channels; i < o->block; i++)
        o->scales[i] = o->scales[i - o->channels];
    return DK_OK;
}

static dk_status begin(dk_gradient *gradient, const dk_gradient_operands *operands) {
    const dk_conv *conv = operands->conv;
    gradient->conv = *conv;
    gradient->items = operands->items;
    gradient->checked = false;
    const size_t pixels = DK_MAX(dk_conv_inputs(conv) / (size_t)conv->in_c,
                                 dk_conv_outputs(conv) / (size_t)conv->out_c);
    if (pixels > DK_MOST_POSITIONS / operands->items)
        return dk_fail(DK_ERR_INPUT, "images of %zu pixels are too large to train on; tile them",
                       pixels);
    DK_TRY(measure(gradient, &gradient->x, operands->inputs, dk_conv_inputs(conv), conv->in_c,
                   2 * operands->dither + 1));
    return measure(gradient, &gradient->delta, operands->output_gradients, dk_conv_outputs(conv),
                   conv->out_c, 2 * operands->dither + 2);
}

/* A missing item, or an operand that is not finite, counts as zeros. */
static void round_block(const dk_gradient *gradient, const operand *o, size_t item, size_t at,
                        size_t length, int32_t *rounded, uint32_t *residues) {
    if (item >= gradient->items || !o->finite) {
        memset(rounded, 0, length * sizeof *rounded);
        memset(residues, 0, length * sizeof *residues);
        return;
    }
    at += item * o->pixels * o->channels;
    gradient->kernels->round_dithered(o->values + at, o->scales, o->dither + (uint32_t)at, rounded,
                                      residues, length);
}

/* A share is a row of factors on [K items, M noises]. The noises are f at the points b, and g at
 * the points a. */
static void make_code(size_t k, size_t m, uint32_t *on_x, uint32_t *on_delta) {
    const size_t shares = k + 2 * m;
    const size_t terms = k + m;
    int points[2 * DK_MAX_SHARES];
    uint32_t w[2 * DK_MAX_SHARES];
    for (size_t j = 0; j < shares; j++)
        points[j] = (int)j;
    /* With M = 1, f g is a constant, and weights of 1 spare most multiplications. */
    for (size_t j = 0; j < shares; j++)
        w[j] = m > 1    ? dk_barycentric_weight(points, shares, j)
               : j == k ? dk_residue(-1 - (int64_t)k)
                        : 1;
    memset(on_x, 0, shares * terms * sizeof *on_x);
    memset(on_delta, 0, shares * terms * sizeof *on_delta);
    for (size_t j = 0; j < shares; j++) {
        uint32_t *f = on_x + j * terms + k;
        uint32_t *g = on_delta + j * terms + k;
        dk_lagrange_factors(points + k + m, m, points[j], f);
        dk_lagrange_factors(points + k, m, points[j], g);
        for (size_t n = 0; j < k && n < m; n++) {
            on_x[(k + n) * terms + j] = dk_residue(-(int64_t)dk_multiply(w[j], g[n]));
            on_delta[(k + m + n) * terms + j] = dk_residue(-(int64_t)f[n]);
        }
        if (j < k)
            on_x[j * terms + j] = on_delta[j * terms + j] = 1;
        uint32_t *weighed = j >= k && j < k + m ? f : g;
        for (size_t n = 0; n < m; n++)
            weighed[n] = dk_multiply(weighed[n], w[j]);
    }
}

typedef struct batch {
    dk_noise *noise;
    size_t k, m, index;
    const dk_share_pair *pairs;
} batch;

static dk_status blind_operand(dk_gradient *gradient, const operand *o, const uint32_t *code,
                               const batch *b) {
    const bool is_input = o == &gradient->x;
    const size_t terms = b->k + b->m;
    const size_t elements = o->pixels * o->channels;
    uint32_t *rows = dk_scratch_get(&gradient->rows, (terms + 1) * o->block * sizeof *rows);
    if (!rows)
        return dk_fail_memory();
    uint32_t *spare = rows + terms * o->block;
    for (size_t at = 0; at < elements; at += o->block) {
        const size_t length = DK_MIN(elements - at, o->block);
        for (size_t i = 0; i < b->k; i++) {
            round_block(gradient, o, b->index * b->k + i, at, length, (int32_t *)spare,
                        rows + i * length);
            if (gradient->checked)
                (is_input ? dk_gradient_check_inputs : dk_gradient_check_output_gradients)(
                    &gradient->check, i, at / o->channels, length / o->channels, (int32_t *)spare);
        }
        DK_TRY(dk_noise_residues(b->noise, rows + b->k * length, b->m * length));
        for (size_t j = 0; j < terms + b->m; j++) {
            uint32_t *share = is_input ? b->pairs[j].inputs : b->pairs[j].output_gradients;
            dk_combine(gradient->kernels, rows, length, code + j * terms, terms, spare,
                       share + b->index * elements + at, length);
        }
    }
    return DK_OK;
}

dk_status dk_gradient_blind(dk_gradient *gradient, dk_noise *noise, const dk_policy *policy,
                            size_t k, const dk_gradient_operands *operands,
                            const dk_share_pair *pairs) {
    DK_IN_PHASE(DK_PHASE_BLINDING);
    DK_TRY(begin(gradient, operands));
    const size_t factors = dk_gradient_shares(policy, k) * (k + policy->collusion);
    uint32_t *code = dk_scratch_get(&gradient->code, 2 * factors * sizeof *code);
    if (!code)
        return dk_fail_memory();
    make_code(k, policy->collusion, code, code + factors);
    /* No redundant equation exists for this product, so Freivalds' check stands in for it. */
    gradient->checked = policy->verify != DK_VERIFY_NONE;
    if (gradient->checked)
        DK_TRY(dk_gradient_check_begin(&gradient->check, &gradient->conv, k, noise));
    batch b = {noise, k, policy->collusion, 0, pairs};
    for (; b.index * k < operands->items; b.index++) {
        DK_TRY(blind_operand(gradient, &gradient->x, code, &b));
        DK_TRY(blind_operand(gradient, &gradient->delta, code + factors, &b));
    }
    return DK_OK;
}

dk_status dk_gradient_unblind(dk_gradient *gradient, const void *const *replies, size_t count,
                              bool *passed) {
    DK_IN_PHASE(DK_PHASE_UNBLINDING);
    const size_t weights = dk_conv_weights(&gradient->conv);
    int32_t *sum = dk_scratch_get(&gradient->sum, weights * sizeof *sum);
    *passed = false;
    if (!sum)
        return dk_fail_memory();
    gradient->kernels->add_replies(replies, count, 0, weights, sum);
    *passed = !gradient->checked || dk_gradient_check_passes(&gradient->check, sum);
    return DK_OK;
}

static uint32_t *round_whole(dk_gradient *gradient, const operand *o) {
    const size_t elements = o->pixels * o->channels;
    int32_t *spare = dk_scratch_get(&gradient->rows, o->block * sizeof *spare);
    uint32_t *residues = spare ? dk_alloc(gradient->items * elements, sizeof *residues) : NULL;
    for (size_t item = 0; residues && item < gradient->items; item++)
        for (size_t at = 0; at < elements; at += o->block)
            round_block(gradient, o, item, at, DK_MIN(elements - at, o->block), spare,
                        residues + item * elements + at);
    return residues;
}

dk_status dk_gradient_compute(dk_gradient *gradient, const dk_gradient_operands *operands) {
    DK_IN_PHASE(DK_PHASE_PRODUCTS);
    DK_TRY(begin(gradient, operands));
    const dk_conv *conv = &gradient->conv;
    uint32_t *x = round_whole(gradient, &gradient->x);
    uint32_t *delta = round_whole(gradient, &gradient->delta);
    uint32_t *sum = dk_alloc(dk_conv_weights(conv), sizeof *sum);
    dk_workspace *workspace = NULL;
    dk_status status = x && delta && sum ? dk_workspace_new(1, &workspace) : dk_fail_memory();
    if (status == DK_OK)
        status = dk_product_gradient(workspace, conv, DK_NUMBERS_MODULAR, x, delta, operands->items,
                                     sum);
    bool passed = false;
    if (status == DK_OK)
        status = dk_gradient_unblind(gradient, (const void *[]){sum}, 1, &passed);
    dk_workspace_free(workspace);
    dk_free_secret(x, operands->items * dk_conv_inputs(conv) * sizeof *x);
    dk_free_secret(delta, operands->items * dk_conv_outputs(conv) * sizeof *delta);
    dk_free_secret(sum, dk_conv_weights(conv) * sizeof *sum);
    return status;
}

void dk_gradient_take(const dk_gradient *gradient, bool add, float *weight_gradient) {
    DK_IN_PHASE(DK_PHASE_UNBLINDING);
    const dk_conv *conv = &gradient->conv;
    const size_t group_in = (size_t)(conv->in_c / conv->groups);
    const size_t group_out = (size_t)(conv->out_c / conv->groups);
    const size_t terms = dk_conv_terms(conv);
    const bool finite = gradient->x.finite && gradient->delta.finite;
    const int32_t *sum = gradient->sum.memory;
    for (size_t o = 0; o < (size_t)conv->out_c; o++)
        for (size_t at = o * terms; at < (o + 1) * terms; at += group_in)
            gradient->kernels->unscale(sum + at, gradient->x.unscale + o / group_out * group_in,
                                       finite ? gradient->delta.unscale[o] : NAN, add,
                                       weight_gradient + at, group_in);
}
