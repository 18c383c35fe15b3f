#include "scheme/exact/gradient.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "ops/product.h"
#include "scheme/blinder.h"
#include "scheme/exact/gradient_check.h"
#include "scheme/exact/gradient_kernels.h"
#include "scheme/field.h"

/* Each channel of each operand is rounded to this norm at most, so by Cauchy-Schwarz no element of
 * the sum passes P / 2. */
#define CHANNEL_NORM 41039
_Static_assert(1ULL * CHANNEL_NORM * CHANNEL_NORM <= DK_MODULUS / 2, "a sum could overflow");

#define BLOCK_ELEMENTS 2048
#define SQUARES_ELEMENTS 256
#define SAMPLED_SUMS 1021

/* One of the two tensors, handled in blocks of whole pixels. */
typedef struct operand {
    const float *values;
    size_t pixels, channels, block; /* of an item; the block in elements */
    uint32_t dither;
    bool finite;
    float *scales, *unscale;   /* [channels] */
    const int32_t *challenges; /* NULL when there is no check */
    uint64_t *projections;
    dk_scratch memory;
} operand;

struct dk_gradient {
    const dk_blind_kernels *kernels;
    const dk_gradient_kernels *loops;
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
    (*gradient)->loops = DK_SIMD_PICK(dk_gradient_kernels);
    return DK_OK;
}

void dk_gradient_free(dk_gradient *gradient) {
    if (!gradient)
        return;
    dk_scratch *all[] = {&gradient->x.memory, &gradient->delta.memory, &gradient->rows,
                         &gradient->code,     &gradient->sum,          &gradient->check.memory};
    for (size_t i = 0; i < DK_COUNT(all); i++)
        dk_scratch_release(all[i]);
    dk_free_secret(gradient, sizeof *gradient);
}

/* Sets the scales. Blinding follows at once, while some of the operand is still in cache. */
static dk_status measure(dk_gradient *gradient, operand *o) {
    const size_t pixels = gradient->items * o->pixels;
    const size_t together = dk_divide_up(SQUARES_ELEMENTS, o->channels);
    const size_t length = together * o->channels;
    o->scales = dk_scratch_get(&o->memory, 2 * o->channels * sizeof(float));
    double *squares = dk_scratch_get(&gradient->rows, length * sizeof(double));
    if (!o->scales || !squares)
        return dk_fail_memory();
    o->unscale = o->scales + o->channels;
    memset(squares, 0, length * sizeof *squares);
    gradient->loops->add_squares(o->values, pixels / together, length, squares);
    gradient->loops->add_squares(o->values + pixels / together * length, 1,
                                 pixels % together * o->channels, squares);
    for (size_t i = o->channels; i < length; i++)
        squares[i % o->channels] += squares[i];

    /* Stochastic rounding moves each number by one at most, and float rounding a little more. */
    const double room = CHANNEL_NORM * (1 - 0x1p-20) - 1.01 * sqrt((double)pixels);
    o->finite = true;
    for (size_t c = 0; c < o->channels; c++) {
        o->finite &= isfinite(squares[c]) != 0;
        o->scales[c] = squares[c] > 0 ? (float)fmin(room / sqrt(squares[c]), 0x1p126) : 1;
        o->unscale[c] = squares[c] > 0 ? 1 / o->scales[c] : 0;
    }
    return DK_OK;
}

static uint32_t scramble(uint64_t value) {
    value = (value ^ value >> 32) * 0x9E3779B97F4A7C15U;
    return (uint32_t)((value ^ value >> 29) * 0xBF58476D1CE4E5B9U >> 32);
}

static void describe(operand *o, const float *values, size_t elements, int channels,
                     uint64_t dither) {
    *o = (operand){.values = values,
                   .pixels = elements / (size_t)channels,
                   .channels = (size_t)channels,
                   .dither = scramble(dither),
                   .memory = o->memory};
    const size_t pixels = dk_round_up(dk_divide_up(BLOCK_ELEMENTS, o->channels), 2);
    o->block = DK_MIN(pixels, o->pixels) * o->channels;
}

static dk_status begin(dk_gradient *gradient, const dk_gradient_operands *operands) {
    const dk_conv *conv = operands->conv;
    gradient->conv = *conv;
    gradient->items = operands->items;
    gradient->checked = false;
    describe(&gradient->x, operands->inputs, dk_conv_inputs(conv), conv->in_c,
             2 * operands->dither + 1);
    describe(&gradient->delta, operands->output_gradients, dk_conv_outputs(conv), conv->out_c,
             2 * operands->dither + 2);
    const size_t pixels = DK_MAX(gradient->x.pixels, gradient->delta.pixels);
    if (pixels > DK_MOST_POSITIONS / operands->items)
        return dk_fail(DK_ERR_INPUT, "images of %zu pixels are too large to train on; tile them",
                       pixels);
    return DK_OK;
}

/* The same block of `count` items. */
typedef struct block {
    size_t first_item, count, at, length;
    uint32_t *to[2 * DK_MAX_SHARES];
    bool sent; /* as in dk_dithered_pass */
} block;

/* Rounds and masks a block. A missing item, or an operand that is not finite, counts as zeros. */
static void round_block(const dk_gradient *gradient, const operand *o, const block *b,
                        const uint32_t *mask, int32_t *total) {
    const size_t groups = (size_t)gradient->conv.groups;
    dk_dithered_row rows[DK_MAX_SHARES];
    size_t count = 0;
    for (size_t i = 0, item = b->first_item; i < b->count; i++, item++) {
        const size_t pixel = item * o->pixels + b->at / o->channels;
        if (item < gradient->items && o->finite)
            rows[count++] = (dk_dithered_row){
                o->values + pixel * o->channels, b->to[i],
                scramble((uint64_t)o->dither << 32 | item),
                o->challenges ? o->projections + pixel * groups * DK_CHECKS : NULL};
        else
            /* NOLINTNEXTLINE(clang-analyzer-core.NonNullParamChecker): every item has a place */
            memcpy(b->to[i], mask, b->length * sizeof *mask);
    }
    gradient->loops->mask(&(dk_dithered_pass){rows, count, b->length / o->channels, o->channels,
                                              groups, o->dither + (uint32_t)b->at, o->scales,
                                              o->challenges, mask, total, b->sent});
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

typedef struct sharing {
    dk_noise *noise;
    size_t k, m;
    const dk_share_pair *pairs;
} sharing;

/* With M = 1, each item's share is that plus the noise. Of the other two, one is the noise, and one
 * is a multiple of it less all the items. */
static void write_plain_shares(const dk_gradient *gradient, const operand *o, const uint32_t *code,
                               const block *b, const uint32_t *noise, uint32_t *spare) {
    const size_t k = b->count, balancing = o == &gradient->x ? k : k + 1;
    const uint32_t factor = code[balancing * (k + 1) + k];
    int32_t *total = (int32_t *)spare + o->block;
    round_block(gradient, o, b, noise, total);
    gradient->kernels->publish(noise, b->to[2 * k + 1 - balancing], b->length);
    if (factor != 1)
        gradient->kernels->multiply_add(NULL, noise, factor, spare, b->length);
    gradient->loops->balance(factor == 1 ? noise : spare, total, b->to[balancing], b->length);
}

/* `rows` has room for the items, and then holds the `m` noises. */
static void write_coded_shares(const dk_gradient *gradient, const operand *o, const uint32_t *code,
                               const block *b, size_t m, uint32_t *rows, uint32_t *spare) {
    const size_t terms = b->count + m;
    block rounded = *b;
    rounded.sent = false;
    for (size_t i = 0; i < b->count; i++)
        rounded.to[i] = rows + i * b->length;
    memset(spare, 0, b->length * sizeof *spare);
    round_block(gradient, o, &rounded, spare, (int32_t *)spare + o->block);
    for (size_t j = 0; j < terms + m; j++)
        dk_combine(gradient->kernels, rows, b->length, code + j * terms, terms, spare, b->to[j],
                   b->length);
}

static dk_status blind_operand(dk_gradient *gradient, operand *o, const uint32_t *code,
                               const sharing *s) {
    DK_TRY(measure(gradient, o));
    const size_t terms = s->k + s->m, elements = o->pixels * o->channels;
    uint32_t *rows = dk_scratch_get(&gradient->rows, (terms + 2) * o->block * sizeof *rows);
    if (!rows)
        return dk_fail_memory();
    uint32_t *spare = rows + terms * o->block;
    block b = {.count = s->k, .sent = true};
    for (size_t start = 0; b.first_item < gradient->items; b.first_item += s->k, start += elements)
        for (b.at = 0; b.at < elements; b.at += o->block) {
            b.length = DK_MIN(elements - b.at, o->block);
            for (size_t j = 0; j < terms + s->m; j++)
                b.to[j] = (o == &gradient->x ? s->pairs[j].inputs : s->pairs[j].output_gradients) +
                          start + b.at;
            uint32_t *noises = rows + s->k * b.length;
            DK_TRY(dk_noise_residues(s->noise, noises, s->m * b.length));
            if (s->m == 1)
                write_plain_shares(gradient, o, code, &b, noises, spare);
            else
                write_coded_shares(gradient, o, code, &b, s->m, rows, spare);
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
    if (gradient->checked) {
        dk_gradient_check *check = &gradient->check;
        DK_TRY(dk_gradient_check_begin(check, &gradient->conv, operands->items, noise));
        gradient->x.challenges = check->v;
        gradient->x.projections = check->inputs;
        gradient->delta.challenges = check->u;
        gradient->delta.projections = check->output_gradients;
    }
    const sharing s = {noise, k, policy->collusion, pairs};
    DK_TRY(blind_operand(gradient, &gradient->x, code, &s));
    return blind_operand(gradient, &gradient->delta, code + factors, &s);
}

dk_status dk_gradient_unblind(dk_gradient *gradient, const void *const *replies, size_t count,
                              bool *passed) {
    DK_IN_PHASE(DK_PHASE_UNBLINDING);
    const size_t weights = dk_conv_weights(&gradient->conv);
    int32_t *sum = dk_scratch_get(&gradient->sum, weights * sizeof *sum);
    *passed = false;
    if (!sum)
        return dk_fail_memory();
    gradient->loops->add_replies(replies, count, weights, sum);
    *passed = !gradient->checked || dk_gradient_check_passes(&gradient->check, sum);
    return DK_OK;
}

/* NULL when memory runs out. */
static uint32_t *round_whole(dk_gradient *gradient, operand *o) {
    const size_t elements = o->pixels * o->channels;
    uint32_t *zeros = measure(gradient, o) == DK_OK
                          ? dk_scratch_get(&gradient->rows, 2 * o->block * sizeof *zeros)
                          : NULL;
    uint32_t *residues = zeros ? dk_alloc(gradient->items * elements, sizeof *residues) : NULL;
    if (!residues)
        return NULL;
    memset(zeros, 0, o->block * sizeof *zeros);
    for (block b = {.count = 1}; b.first_item < gradient->items; b.first_item++)
        for (b.at = 0; b.at < elements; b.at += o->block) {
            b.length = DK_MIN(elements - b.at, o->block);
            b.to[0] = residues + b.first_item * elements + b.at;
            round_block(gradient, o, &b, zeros, (int32_t *)zeros + o->block);
        }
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

double dk_gradient_error(const dk_gradient *gradient) {
    const dk_conv *conv = &gradient->conv;
    const size_t group_in = (size_t)(conv->in_c / conv->groups);
    const size_t group_out = (size_t)(conv->out_c / conv->groups);
    const size_t terms = dk_conv_terms(conv), weights = dk_conv_weights(conv);
    const int32_t *sum = gradient->sum.memory;
    double squares = 0, count = 0;
    for (size_t at = 0; at < weights; at += weights / SAMPLED_SUMS | 1) {
        const size_t o = at / terms;
        /* A channel of zeros is exact. */
        if (gradient->delta.unscale[o] != 0 &&
            gradient->x.unscale[o / group_out * group_in + at % group_in] != 0) {
            squares += (double)sum[at] * sum[at];
            count++;
        }
    }
    if (count == 0 || !gradient->x.finite || !gradient->delta.finite)
        return 0;
    /* Stochastic rounding adds a variance of 1 / 6 to each element of each operand. */
    return CHANNEL_NORM * sqrt(count / 3 / fmax(squares, 1));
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
            gradient->loops->unscale(sum + at, gradient->x.unscale + o / group_out * group_in,
                                     finite ? gradient->delta.unscale[o] : NAN, add,
                                     weight_gradient + at, group_in);
}
