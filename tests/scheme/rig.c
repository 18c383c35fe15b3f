#include "rig.h"

#include <math.h>

dk_policy policy_of(const dk_scheme *scheme, dk_verify verify, size_t k, size_t collusion) {
    return (dk_policy){
        .scheme = scheme, .verify = verify, .k = k, .collusion = collusion, .sigma = 3e4};
}

static float *seeded_floats(size_t count, uint64_t *seed) {
    float *values = dk_alloc(count, sizeof *values);
    require(values);
    for (size_t i = 0; i < count; i++)
        values[i] = seeded_float(seed);
    return values;
}

rig *rig_new(dk_policy policy, dk_conv conv, uint64_t seed) {
    rig *r = calloc(1, sizeof *r);
    require(r);
    const size_t shares = dk_policy_shares(&policy, policy.k);
    r->policy = policy;
    r->conv = conv;
    r->in = dk_conv_inputs(&conv);
    r->out = dk_conv_outputs(&conv);
    r->weights = seeded_floats(dk_conv_weights(&conv), &seed);
    r->inputs = seeded_floats(policy.k * r->in, &seed);
    r->worker_weights = malloc(dk_conv_weight_bytes(&conv, policy.scheme->numbers));
    r->requests = calloc(shares * r->in, sizeof *r->requests);
    r->replies = calloc(shares * r->out, sizeof *r->replies);
    r->results = calloc(policy.k * r->out, sizeof *r->results);
    require(r->worker_weights && r->requests && r->replies && r->results);
    assert_ok(dk_blinder_new(&r->blinder));
    if (policy.scheme == &dk_scheme_slalom)
        assert_ok(dk_vault_open(scratch("").text, &r->vault));
    return r;
}

void rig_load(rig *r) {
    assert_ok(dk_blind_layer_init(&r->layer, &r->policy, &r->conv, r->balance, r->weights,
                                  dk_blinder_noise(r->blinder), r->vault, r->worker_weights));
}

rig *rig_loaded(dk_policy policy, dk_conv conv, uint64_t seed) {
    rig *r = rig_new(policy, conv, seed);
    rig_load(r);
    return r;
}

void rig_free(rig *r) {
    dk_round_release(&r->round);
    dk_blind_layer_release(&r->layer);
    dk_vault_close(r->vault);
    dk_blinder_free(r->blinder);
    free(r->weights);
    free(r->inputs);
    free(r->worker_weights);
    free(r->requests);
    free(r->replies);
    free(r->results);
    free(r);
}

void rig_blind(rig *r, size_t inputs) {
    const size_t channels = (size_t)r->conv.in_c;
    dk_round_end(&r->round);
    for (size_t i = 0; i < inputs; i++) {
        r->clear[i] = (dk_clear){.values = r->inputs + i * r->in};
        dk_blind_kernels_pick()->measure(r->clear[i].values, r->in / channels, channels, r->balance,
                                         &r->clear[i].extent);
    }
    r->round.layer = &r->layer;
    r->round.clear = r->clear;
    r->round.inputs = inputs;
    r->shares = dk_policy_shares(&r->policy, inputs);
    for (size_t j = 0; j < r->shares; j++)
        r->round.shares[j] =
            (dk_share){.request = r->requests + j * r->in, .reply = r->replies + j * r->out};
    assert_ok(dk_blind(r->blinder, &r->round));
}

static void answer_in_floats(rig *r) {
    const size_t terms = dk_conv_terms(&r->conv);
    const float *requests = (const float *)r->requests;
    float *replies = (float *)r->replies;
    memset(replies, 0, r->shares * r->out * sizeof *replies);
    for (size_t i = 0; i < r->out; i++) {
        const float *row = (const float *)r->worker_weights + i % (size_t)r->conv.out_c * terms;
        for (size_t term = 0; term < terms; term++) {
            const ptrdiff_t at = conv_input_index(&r->conv, i, term);
            for (size_t j = 0; at >= 0 && j < r->shares; j++)
                replies[j * r->out + i] += row[term] * requests[j * r->in + (size_t)at];
        }
    }
}

void rig_answer(rig *r) {
    if (r->layer.numbers == DK_NUMBERS_FLOAT) {
        answer_in_floats(r);
        return;
    }
    for (size_t j = 0; j < r->shares; j++)
        reference_conv_modular(&r->conv, r->worker_weights, r->requests + j * r->in,
                               r->replies + j * r->out);
}

static void take_row(void *user, const dk_result_row *row) {
    const rig *r = user;
    const size_t length = r->out / (size_t)r->conv.window.out_h;
    double *to = r->results + (size_t)(row->of - r->clear) * r->out + (size_t)row->y * length;
    for (size_t i = 0; i < length; i++) {
        const double value = r->layer.numbers == DK_NUMBERS_FLOAT
                                 ? (double)((const float *)row->values)[i]
                                 : (double)((const int32_t *)row->values)[i];
        to[i] = value * row->unscale * r->layer.unscale[i % (size_t)r->conv.out_c];
    }
}

bool rig_unblind(rig *r) {
    bool passed = false;
    assert_ok(dk_unblind(r->blinder, &r->round, take_row, r, &passed));
    return passed;
}

bool rig_run(rig *r, size_t inputs) {
    rig_blind(r, inputs);
    rig_answer(r);
    return rig_unblind(r);
}

static double row_norm(const rig *r, size_t channel) {
    const size_t terms = dk_conv_terms(&r->conv);
    double sum = 0;
    for (size_t term = 0; term < terms; term++)
        sum += pow(r->weights[channel * terms + term], 2);
    return sqrt(sum);
}

double rig_error(const rig *r) {
    const size_t channels = (size_t)r->conv.out_c;
    DK_AUTO_FREE double *right = dk_alloc(r->out, sizeof *right);
    require(right);
    double worst = 0;
    for (size_t n = 0; n < r->round.inputs; n++) {
        reference_conv_float(&r->conv, r->weights, r->inputs + n * r->in, right);
        for (size_t o = 0; o < channels; o++) {
            const double unit = row_norm(r, o) * r->clear[n].extent.largest;
            for (size_t i = o; i < r->out; i += channels) {
                const double error = fabs(r->results[n * r->out + i] - right[i]);
                require(!isnan(error));
                worst = error > 0 ? fmax(worst, error / unit) : worst;
            }
        }
    }
    return worst;
}

uint32_t seeded_word(uint64_t *seed) {
    const uint32_t edges[] = {0, DK_MODULUS / 2, 1U << 31, DK_MODULUS, UINT32_MAX - DK_MODULUS};
    const size_t pick = seeded_next(seed) % (2 * DK_COUNT(edges));
    return pick < DK_COUNT(edges) ? edges[pick] + (uint32_t)seeded_int(seed, -1, 1)
                                  : (uint32_t)seeded_next(seed);
}

uint32_t plain_residue(int64_t value) {
    return (uint32_t)((value % DK_MODULUS + DK_MODULUS) % DK_MODULUS);
}
