#include "scheme/exact/hidden.h"

#include <string.h>

#include "base/memory.h"
#include "scheme/field.h"

#define WEIGHT_BLOCK 2048

static int secret_point(size_t index) {
    return -1 - (int)index;
}

/* Each K has its own R: two sharings with the same noise would give the weights away. */
static dk_status start_stream(const dk_blind_layer *layer, size_t k, dk_noise *noise) {
    dk_secret_key key;
    dk_status status = dk_noise_replay(noise, &layer->weight_key);
    for (size_t i = 0; status == DK_OK && i < k; i++)
        status = dk_noise_bytes(noise, &key, sizeof key);
    if (status == DK_OK)
        status = dk_noise_replay(noise, &key);
    explicit_bzero(&key, sizeof key);
    return status;
}

dk_status dk_share_weights(dk_blinder *blinder, const dk_blind_layer *layer, const int16_t *weights,
                           size_t k, size_t domain, uint32_t *share) {
    const size_t noises = layer->policy.collusion;
    uint32_t factors[DK_MAX_SHARES] = {1, 1};
    for (size_t i = 0; i < k; i++)
        factors[1] = dk_multiply(factors[1], dk_residue((int)domain - secret_point(i)));
    for (size_t m = 1; m < noises; m++)
        factors[m + 1] = dk_multiply(factors[m], (uint32_t)domain);
    uint32_t *rows = dk_scratch_get(&blinder->masks, (noises + 2) * WEIGHT_BLOCK * sizeof *rows);
    if (!rows)
        return dk_fail_memory();
    DK_TRY(start_stream(layer, k, blinder->pad_noise));
    const size_t count = dk_conv_weights(&layer->conv);
    for (size_t at = 0; at < count; at += WEIGHT_BLOCK) {
        const size_t length = DK_MIN(count - at, WEIGHT_BLOCK);
        blinder->kernels->lift(weights + at, rows, length);
        DK_TRY(dk_noise_residues(blinder->pad_noise, rows + length, noises * length));
        dk_combine(blinder->kernels, rows, length, factors, noises + 1,
                   rows + (noises + 1) * length, share + at, length);
    }
    return DK_OK;
}

/* The memory of one pass over a round. */
typedef struct pass {
    uint32_t *rows, *spare, *factors;
    const uint32_t *zeros;
    int32_t *integers;
    uint64_t *sums;
} pass;

static dk_status pass_init(pass *p, dk_blinder *blinder, const dk_round *round, size_t length) {
    const size_t shares = dk_round_shares(round);
    p->rows = dk_scratch_get(&blinder->masks, (shares + 2) * length * sizeof(uint32_t));
    p->factors = dk_scratch_get(&blinder->item, shares * shares * sizeof(uint32_t));
    p->integers = dk_scratch_get(&blinder->rows, length * sizeof(int32_t));
    p->sums = dk_scratch_get(&blinder->sums, dk_freivalds_scratch_bytes(round->layer->freivalds));
    if (!p->rows || !p->factors || !p->integers || !p->sums)
        return dk_fail_memory();
    memset(p->rows, 0, (shares + 2) * length * sizeof(uint32_t));
    p->spare = p->rows + shares * length;
    p->zeros = p->spare + length;
    return DK_OK;
}

dk_status dk_hidden_blind(dk_blinder *blinder, dk_round *round) {
    const dk_blind_layer *layer = round->layer;
    const size_t length = dk_input_row(&layer->conv);
    const size_t noises = layer->policy.collusion;
    const size_t terms = noises + round->k;
    const size_t shares = dk_round_shares(round);
    pass p;
    DK_TRY(pass_init(&p, blinder, round, length));
    int points[DK_MAX_SHARES];
    for (size_t i = 0; i < terms; i++)
        points[i] = i < noises ? (int)round->shares[i].domain : secret_point(i - noises);
    for (size_t j = 0; j < shares; j++)
        dk_lagrange_factors(points, terms, (int)round->shares[j].domain, p.factors + j * terms);

    round->checksum = (dk_checksum){0};
    for (int y = 0; y < layer->conv.window.in_h; y++) {
        const size_t at = (size_t)y * length;
        DK_TRY(dk_noise_residues(blinder->noise, p.rows, noises * length));
        const dk_tally tally =
            dk_freivalds_begin_pass(layer->freivalds, &layer->conv, DK_INPUTS, p.sums);
        dk_pass_row rows[DK_MAX_SHARES];
        dk_pass sweep = {rows, 0, p.zeros, tally, p.integers, layer->balance, false};
        /* Missing inputs, and those that are not finite, stay zero. */
        for (size_t i = 0; i < round->inputs; i++)
            if (round->scales[i] > 0)
                rows[sweep.count++] =
                    (dk_pass_row){i, round->clear[i].values + at, p.rows + (noises + i) * length,
                                  round->scales[i]};
        blinder->passes->mask(&sweep);
        for (size_t j = 0; j < shares; j++)
            dk_combine(blinder->kernels, p.rows, length, p.factors + j * terms,
                       noises + round->inputs, p.spare, (uint32_t *)round->shares[j].request + at,
                       length);
        dk_freivalds_end_row(layer->freivalds, DK_INPUTS, y, &tally, &round->checksum);
    }
    return DK_OK;
}

dk_status dk_hidden_unblind(dk_blinder *blinder, dk_round *round, dk_result_fn *take, void *user,
                            bool *passed) {
    const dk_blind_layer *layer = round->layer;
    const dk_blind_kernels *kernels = blinder->kernels;
    const size_t length = dk_output_row(&layer->conv);
    const size_t shares = dk_round_shares(round);
    pass p;
    DK_TRY(pass_init(&p, blinder, round, length));
    int points[DK_MAX_SHARES];
    for (size_t j = 0; j < shares; j++)
        points[j] = (int)round->shares[j].domain;
    for (size_t i = 0; i < round->inputs; i++)
        dk_lagrange_factors(points, shares, secret_point(i), p.factors + i * shares);

    dk_checksum checksum = {0};
    for (int y = 0; y < layer->conv.window.out_h; y++) {
        for (size_t j = 0; j < shares; j++)
            kernels->reduce((const uint32_t *)round->shares[j].reply + (size_t)y * length,
                            p.rows + j * length, length);
        const dk_tally tally =
            dk_freivalds_begin_pass(layer->freivalds, &layer->conv, DK_OUTPUTS, p.sums);
        for (size_t i = 0; i < round->inputs; i++) {
            dk_combine(kernels, p.rows, length, p.factors + i * shares, shares, p.spare, p.spare,
                       length);
            const dk_pass_row row = {i, p.spare, p.integers, 0};
            blinder->passes->unmask(&(dk_pass){&row, 1, p.zeros, tally, NULL, NULL, false});
            dk_round_deliver(round, i, y, p.integers, take, user);
        }
        dk_freivalds_end_row(layer->freivalds, DK_OUTPUTS, y, &tally, &checksum);
    }
    *passed = memcmp(&checksum, &round->checksum, sizeof checksum) == 0;
    return DK_OK;
}
