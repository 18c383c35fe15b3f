#include "scheme/masks.h"

#include <string.h>

#include "base/memory.h"
#include "scheme/schemes.h"

static size_t most_inputs(const dk_policy *policy, const dk_conv *conv) {
    return dk_policy_layout(policy, conv, policy->k).inputs;
}

dk_layer_cost dk_masks_cost(const dk_policy *policy, const dk_conv *conv, size_t items) {
    (void)items;
    const bool checked = policy->verify == DK_VERIFY_FREIVALDS;
    return (dk_layer_cost){.nanoseconds = dk_masking_nanoseconds(conv),
                           .held_bytes =
                               checked ? dk_freivalds_bytes(conv, most_inputs(policy, conv)) : 0};
}

dk_status dk_masks_prepare(dk_blind_layer *layer, const void *weights, dk_noise *noise) {
    if (layer->policy.verify != DK_VERIFY_FREIVALDS)
        return DK_OK;
    return dk_freivalds_new(&layer->conv, weights, most_inputs(&layer->policy, &layer->conv), noise,
                            &layer->freivalds);
}

/* Rows that are successive values of a polynomial, kept as the latest row and its differences of
 * each order. The next value then takes only additions. */
typedef struct polynomial {
    const dk_blind_kernels *kernels;
    uint32_t *rows; /* rows[j] is the latest difference of order `known - 1 - j` */
    size_t length, known;
} polynomial;

/* Where the next given value goes, before polynomial_learn. */
static uint32_t *polynomial_slot(const polynomial *f) {
    return f->rows + f->known * f->length;
}

static void polynomial_learn(polynomial *f) {
    for (size_t j = f->known++; j > 0; j--) {
        uint32_t *older = f->rows + (j - 1) * f->length;
        f->kernels->subtract(older + f->length, older, older, f->length);
    }
}

static const uint32_t *polynomial_next(polynomial *f) {
    uint32_t *row = f->rows;
    for (size_t j = 1; j < f->known; j++, row += f->length)
        f->kernels->add(row, row + f->length, row + f->length, f->length);
    return row;
}

/* The memory of one pass over a round, whose rows have `length` elements. */
typedef struct pass {
    size_t noises; /* shares that are masks alone */
    bool redundant;
    bool one_mask;     /* a row has the same for every input, so they are swept together */
    int32_t *integers; /* one row of each input, `stride` apart */
    size_t stride;
    uint64_t *sums;
    dk_pass_row rows[DK_MAX_SHARES];
    polynomial masks, shares;
} pass;

static dk_status pass_init(pass *p, dk_blinder *blinder, const dk_round *round, size_t length) {
    const dk_blind_layer *layer = round->layer;
    p->noises = layer->policy.scheme->mixes ? layer->policy.collusion : 0;
    p->redundant = layer->policy.verify == DK_VERIFY_REDUNDANCY;
    p->one_mask = p->noises <= 1 && !p->redundant;
    /* Rows that are a whole number of pages apart would fight over the same sets of the cache. */
    p->stride = dk_round_up(length, DK_CHECK_BLOCK) + 5 * DK_CHECK_BLOCK;
    const size_t mask_rows = p->noises + 1;
    const size_t share_rows = p->redundant ? p->noises + round->inputs + 1 : 0;
    uint32_t *rows = dk_scratch_get(&blinder->masks, (mask_rows + share_rows) * length * 4);
    p->integers = dk_scratch_get(&blinder->rows, round->inputs * p->stride * 4);
    p->sums = dk_scratch_get(&blinder->sums, dk_freivalds_scratch_bytes(layer->freivalds));
    if (!rows || !p->integers || !p->sums)
        return dk_fail_memory();
    p->masks = (polynomial){blinder->kernels, rows, length, 0};
    p->shares = (polynomial){blinder->kernels, rows + mask_rows * length, length, 0};
    return DK_OK;
}

/* Copies a row into the polynomial through all shares, if there is a redundant one. */
static void note_share(pass *p, const uint32_t *row) {
    if (!p->redundant)
        return;
    p->shares.kernels->reduce(row, polynomial_slot(&p->shares), p->shares.length);
    polynomial_learn(&p->shares);
}

static dk_status blind_row(dk_blinder *blinder, dk_round *round, dk_noise *source, pass *p,
                           dk_tally tally, size_t at) {
    const dk_blind_kernels *kernels = blinder->kernels;
    const size_t length = p->masks.length;
    p->masks.known = p->shares.known = 0;
    if (p->noises == 0)
        DK_TRY(dk_noise_residues(source, p->masks.rows, length));
    dk_share *share = round->shares;
    for (size_t j = 0; j < p->noises; j++, share++) {
        uint32_t *noise = polynomial_slot(&p->masks);
        DK_TRY(dk_noise_residues(source, noise, length));
        kernels->publish(noise, (uint32_t *)share->request + at, length);
        note_share(p, noise);
        polynomial_learn(&p->masks);
    }
    const bool streamed = !p->redundant; /* or else they are read back */
    dk_pass sweep = {p->rows, 0, NULL, tally, p->integers, round->layer->balance, streamed};
    for (size_t i = 0; i < round->inputs; i++, share++) {
        uint32_t *request = (uint32_t *)share->request + at;
        sweep.mask = polynomial_next(&p->masks);
        if (round->scales[i] > 0)
            p->rows[sweep.count++] =
                (dk_pass_row){i, round->clear[i].values + at, request, round->scales[i]};
        else
            kernels->publish(sweep.mask, request, length);
        if (p->one_mask && i + 1 < round->inputs)
            continue;
        blinder->passes->mask(&sweep);
        sweep.count = 0;
        note_share(p, request);
    }
    if (p->redundant)
        kernels->publish(polynomial_next(&p->shares), (uint32_t *)share->request + at, length);
    return DK_OK;
}

dk_status dk_masks_blind(dk_blinder *blinder, dk_round *round, dk_noise *noise) {
    const dk_blind_layer *layer = round->layer;
    const size_t length = dk_input_row(&layer->conv);
    pass p;
    DK_TRY(pass_init(&p, blinder, round, length));
    round->checksum = (dk_checksum){0};
    for (int y = 0; y < layer->conv.window.in_h; y++) {
        const dk_tally tally =
            dk_freivalds_begin_pass(layer->freivalds, &layer->conv, DK_INPUTS, p.sums);
        DK_TRY(blind_row(blinder, round, noise, &p, tally, (size_t)y * length));
        dk_freivalds_end_row(layer->freivalds, DK_INPUTS, y, &tally, &round->checksum);
    }
    return DK_OK;
}

/* Returns whether the redundant reply, if any, agrees with the others. */
static bool unblind_row(const dk_blinder *blinder, const dk_round *round, pass *p, dk_tally tally,
                        const uint32_t *mask_product, size_t at) {
    const dk_blind_kernels *kernels = blinder->kernels;
    const size_t length = p->masks.length;
    p->masks.known = p->shares.known = 0;
    const dk_share *share = round->shares;
    const uint32_t *ready = mask_product;
    if (!ready && p->one_mask && dk_pass_reads_mask_once(round->inputs, tally.channels))
        ready = share++->reply;
    for (size_t j = 0; !ready && j < p->noises; j++, share++) {
        uint32_t *noise = polynomial_slot(&p->masks);
        kernels->reduce((const uint32_t *)share->reply + at, noise, length);
        note_share(p, noise);
        polynomial_learn(&p->masks);
    }
    /* With a redundant share a reply is used twice, so it is copied here first. */
    uint32_t *copy = polynomial_slot(&p->masks);
    dk_pass sweep = {.rows = p->rows, .tally = tally};
    for (size_t i = 0; i < round->inputs; i++, share++) {
        sweep.mask = ready ? ready + at : polynomial_next(&p->masks);
        const uint32_t *reply = (const uint32_t *)share->reply + at;
        if (p->redundant) {
            kernels->reduce(reply, copy, length);
            note_share(p, reply = copy);
        }
        p->rows[sweep.count++] = (dk_pass_row){i, reply, p->integers + i * p->stride, 0};
        if (p->one_mask && i + 1 < round->inputs)
            continue;
        blinder->passes->unmask(&sweep);
        sweep.count = 0;
    }
    if (!p->redundant)
        return true;
    kernels->reduce((const uint32_t *)share->reply + at, copy, length);
    return memcmp(copy, polynomial_next(&p->shares), length * sizeof *copy) == 0;
}

dk_status dk_masks_unblind(dk_blinder *blinder, dk_round *round, const uint32_t *mask_product,
                           dk_result_fn *take, void *user, bool *passed) {
    const dk_blind_layer *layer = round->layer;
    const size_t length = dk_output_row(&layer->conv);
    pass p;
    DK_TRY(pass_init(&p, blinder, round, length));
    dk_checksum checksum = {0};
    bool consistent = true;
    for (int y = 0; y < layer->conv.window.out_h; y++) {
        const dk_tally tally =
            dk_freivalds_begin_pass(layer->freivalds, &layer->conv, DK_OUTPUTS, p.sums);
        consistent &= unblind_row(blinder, round, &p, tally, mask_product, (size_t)y * length);
        dk_freivalds_end_row(layer->freivalds, DK_OUTPUTS, y, &tally, &checksum);
        for (size_t i = 0; i < round->inputs; i++)
            dk_round_deliver(round, i, y, p.integers + i * p.stride, take, user);
    }
    *passed = consistent && memcmp(&checksum, &round->checksum, sizeof checksum) == 0;
    return DK_OK;
}
