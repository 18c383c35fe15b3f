#include "scheme/gaussian/float_gradient.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "ops/direct.h"
#include "scheme/rounding.h"

#define ROUNDOFF 0x1p-24
#define DEVIATIONS 14
#define CHALLENGES 8

/* The size of what one call was sent in one channel. */
typedef struct norms {
    double squares, magnitudes;
} norms;

struct dk_float_gradient {
    const dk_blind_layer *layer;
    const dk_clear *inputs;
    const float *output_gradients;
    size_t items, calls, copies, channels; /* channels as sent: copies * out_c */
    double unit;     /* brings the mixes near 1; NaN if an operand is not finite */
    double *gammas;  /* [call][copy] */
    double *lengths; /* [call]: the positions that it sums */
    norms *sent;     /* [call][channel] */
    double *sum;     /* [channel][terms], in units */
};

static size_t copies_for(const dk_policy *policy) {
    return policy->verify == DK_VERIFY_REDUNDANCY ? 2 : 1;
}

dk_conv dk_float_gradient_conv(const dk_policy *policy, const dk_conv *conv) {
    dk_conv sent = *conv;
    sent.out_c *= (int)copies_for(policy);
    return sent;
}

static double scale_of(const dk_float_gradient *g, size_t item) {
    return dk_item_scale(&g->layer->policy, &g->layer->conv, g->inputs[item].extent);
}

static double find_unit(const dk_float_gradient *g) {
    const size_t outputs = dk_conv_outputs(&g->layer->conv);
    double unit = 0x1p-300;
    for (size_t i = 0; i < g->items; i++) {
        const double squares =
            dk_blind_kernels_pick()->sum_squares(g->output_gradients + i * outputs, outputs);
        if (!isfinite(squares) || scale_of(g, i) == 0)
            return NAN;
        unit = fmax(unit, sqrt(squares) / scale_of(g, i));
    }
    return unit;
}

/* Magnitude 1 to 2, and either sign. */
static dk_status draw_factors(dk_noise *noise, double *factors, size_t count) {
    DK_TRY(dk_noise_uniform(noise, factors, count));
    for (size_t i = 0; i < count; i++)
        factors[i] = 2 * factors[i] - 1 + copysign(1, factors[i] - 0.5);
    return DK_OK;
}

dk_status dk_float_gradient_new(const dk_blind_layer *layer, const dk_clear *inputs,
                                const float *output_gradients, size_t items, size_t calls,
                                dk_noise *noise, dk_float_gradient **gradient) {
    dk_float_gradient *g = *gradient = calloc(1, sizeof *g);
    if (!g)
        return dk_fail_memory();
    const size_t copies = copies_for(&layer->policy);
    const size_t channels = copies * (size_t)layer->conv.out_c;
    *g = (dk_float_gradient){layer,
                             inputs,
                             output_gradients,
                             items,
                             calls,
                             copies,
                             channels,
                             .gammas = calloc(calls * copies, sizeof(double)),
                             .lengths = calloc(calls, sizeof(double)),
                             .sent = calloc(calls * channels, sizeof(norms)),
                             .sum = calloc(channels * dk_conv_terms(&layer->conv), sizeof(double))};
    if (!g->gammas || !g->lengths || !g->sent || !g->sum)
        return dk_fail_memory();
    g->unit = find_unit(g);
    return draw_factors(noise, g->gammas, calls * copies);
}

void dk_float_gradient_free(dk_float_gradient *g) {
    if (!g)
        return;
    dk_free_secret(g->gammas, g->calls * g->copies * sizeof(double));
    dk_free_secret(g->sum, g->channels * dk_conv_terms(&g->layer->conv) * sizeof(double));
    free(g->lengths);
    free(g->sent);
    free(g);
}

void dk_float_gradient_mix(dk_float_gradient *g, size_t first, size_t count, const double *mixing,
                           size_t share, size_t call, float *mix) {
    DK_IN_PHASE(DK_PHASE_BLINDING);
    const size_t outputs = dk_conv_outputs(&g->layer->conv);
    const size_t out_c = (size_t)g->layer->conv.out_c;
    const size_t size = dk_policy_shares(&g->layer->policy, count);
    const float *deltas = g->output_gradients + first * outputs;
    g->lengths[call] += (double)outputs / (double)out_c;
    if (isnan(g->unit)) {
        memset(mix, 0, g->copies * outputs * sizeof *mix);
        return;
    }
    const double *row = mixing + share * size;
    for (size_t copy = 0; copy < g->copies; copy++) {
        /* A's last column multiplies zeros, so the second B may add it to every other. */
        double b[DK_MAX_SHARES];
        for (size_t i = 0; i < count; i++)
            b[i] = (row[i] + (copy ? row[size - 1] : 0)) /
                   (g->gammas[call * g->copies + copy] * scale_of(g, first + i) * g->unit);
        norms *sent = g->sent + call * g->channels + copy;
        for (size_t pixel = 0; pixel < outputs; pixel += out_c)
            for (size_t o = 0; o < out_c; o++) {
                double value = 0;
                for (size_t i = 0; i < count; i++)
                    value += b[i] * deltas[i * outputs + pixel + o];
                mix[(pixel + o) * g->copies + copy] = (float)value;
                sent[o * g->copies].squares += value * value;
                sent[o * g->copies].magnitudes += fabs(value);
            }
    }
}

/* The rounding error of one element: a random walk for the noise and the worst case for the data,
 * as in float_check.c. */
typedef struct error {
    double deviation, drift;
} error;

static error error_of_reply(const dk_float_gradient *g, size_t call, size_t channel) {
    const dk_policy *policy = &g->layer->policy;
    const bool noisy = dk_policy_is_noisy(policy);
    const double sigma = noisy ? policy->sigma : 0;
    const double offset = noisy ? fabs(policy->mu) * sqrt((double)policy->collusion) : 0;
    const double signal = noisy ? sqrt((double)policy->k) : 1;
    const double steps = g->lengths[call] + 4;
    const norms sent = g->sent[call * g->channels + channel];
    const double underflow = 0x1p-120 * steps * (1 + sigma + offset);
    return (error){ROUNDOFF * sqrt(steps / 3) *
                       (sigma * sqrt(sent.squares) + offset * sent.magnitudes),
                   ROUNDOFF * steps * signal * sent.magnitudes + underflow};
}

double dk_float_gradient_tolerance(const dk_float_gradient *g, size_t call, size_t channel) {
    const error e = error_of_reply(g, call, channel);
    return DEVIATIONS * e.deviation + e.drift;
}

double dk_float_gradient_looseness(const dk_float_gradient *g) {
    double most = 0;
    for (size_t i = 0; i < g->calls * g->channels; i++)
        if (g->sent[i].squares > 0x1p-120)
            most = fmax(most, dk_float_gradient_tolerance(g, i / g->channels, i % g->channels) /
                                  sqrt(g->sent[i].squares));
    return most;
}

static error error_of_sum(const dk_float_gradient *g, size_t channel) {
    error total = {0};
    for (size_t call = 0; call < g->calls; call++) {
        const error e = error_of_reply(g, call, channel);
        const double gamma = fabs(g->gammas[call * g->copies + channel % g->copies]);
        total.deviation = hypot(total.deviation, gamma * e.deviation);
        total.drift += gamma * e.drift;
    }
    return total;
}

static bool estimates_agree(const dk_float_gradient *g) {
    const size_t terms = dk_conv_terms(&g->layer->conv);
    bool agree = true;
    for (size_t channel = 0; channel < g->channels; channel += 2) {
        const error a = error_of_sum(g, channel);
        const error b = error_of_sum(g, channel + 1);
        const double tolerance = DEVIATIONS * (a.deviation + b.deviation) + a.drift + b.drift;
        const double *sum = g->sum + channel * terms;
        for (size_t i = 0; i < terms; i++)
            agree &= fabs(sum[i] - sum[terms + i]) <= tolerance;
    }
    return agree;
}

/* Adds to `expected`, [out_c][CHALLENGES], the output gradients times the inputs through `filters`.
 * Adds to `slack`, [out_c], the sum of the output gradients' magnitudes as the mixes have them. */
static void expect(const dk_float_gradient *g, const dk_direct *filters, float *scaled, float *row,
                   void *scratch, double *expected, double *slack) {
    const dk_conv *conv = &g->layer->conv;
    const size_t group_out = (size_t)(conv->out_c / conv->groups);
    const float *delta = g->output_gradients;
    for (size_t item = 0; item < g->items; item++) {
        const double scale = scale_of(g, item);
        const double factor = 1 / (scale * g->unit);
        for (size_t i = 0; i < dk_conv_inputs(conv); i++)
            scaled[i] = (float)(g->inputs[item].values[i] * scale);
        for (int y = 0; y < conv->window.out_h; y++) {
            dk_direct_run(filters, &(dk_band){scaled, (size_t)y, 1, row, NULL, scratch});
            const float *patch = row;
            for (int x = 0; x < conv->window.out_w; x++)
                for (size_t o = 0; o < (size_t)conv->out_c; patch += CHALLENGES)
                    for (const size_t end = o + group_out; o < end; o++) {
                        const double value = *delta++ * factor;
                        slack[o] += fabs(value);
                        for (size_t r = 0; r < CHALLENGES; r++)
                            expected[o * CHALLENGES + r] += value * patch[r];
                    }
        }
    }
}

static bool meets(const dk_float_gradient *g, const float *challenges, const double *expected,
                  const double *slack) {
    const dk_conv *conv = &g->layer->conv;
    const size_t terms = dk_conv_terms(conv);
    const size_t group_out = (size_t)(conv->out_c / conv->groups);
    bool met = true;
    for (size_t o = 0; o < (size_t)conv->out_c; o++) {
        const error e = error_of_sum(g, o);
        const double own = ROUNDOFF * ((double)terms + 2) * slack[o];
        const double tolerance =
            2 * (DEVIATIONS * sqrt((double)terms) * e.deviation + (double)terms * (e.drift + own));
        for (size_t r = 0; r < CHALLENGES; r++) {
            const float *challenge = challenges + (o / group_out * CHALLENGES + r) * terms;
            double found = 0;
            for (size_t i = 0; i < terms; i++)
                found += challenge[i] * g->sum[o * terms + i];
            met &= fabs(found - expected[o * CHALLENGES + r]) <= tolerance;
        }
    }
    return met;
}

/* Freivalds' check, output channel by output channel. */
static dk_status challenge_sum(const dk_float_gradient *g, dk_noise *noise, bool *passed) {
    DK_IN_PHASE(DK_PHASE_CHECKING);
    const dk_conv *conv = &g->layer->conv;
    const dk_conv probe = {conv->window, conv->in_c, conv->groups * CHALLENGES, conv->groups};
    const size_t out_c = (size_t)conv->out_c;
    DK_AUTO_FREE double *drawn = dk_alloc(dk_conv_weights(&probe), sizeof(double));
    DK_AUTO_FREE float *challenges = dk_alloc(dk_conv_weights(&probe), sizeof(float));
    DK_AUTO_FREE float *scaled = dk_alloc(dk_conv_inputs(conv), sizeof(float));
    DK_AUTO_FREE float *row = dk_alloc((size_t)conv->window.out_w * probe.out_c, sizeof(float));
    DK_AUTO_FREE double *expected = dk_alloc(out_c * (CHALLENGES + 1), sizeof(double));
    DK_AUTO_FREE void *scratch = dk_alloc(dk_direct_scratch_bytes(&probe), 1);
    if (!drawn || !challenges || !scaled || !row || !scratch || !expected)
        return dk_fail_memory();
    DK_TRY(draw_factors(noise, drawn, dk_conv_weights(&probe)));
    for (size_t i = 0; i < dk_conv_weights(&probe); i++)
        challenges[i] = (float)drawn[i];
    dk_direct *filters = NULL;
    DK_TRY(dk_direct_new(&probe, challenges, &filters));
    memset(expected, 0, out_c * (CHALLENGES + 1) * sizeof *expected);
    expect(g, filters, scaled, row, scratch, expected, expected + out_c * CHALLENGES);
    dk_direct_free(filters);
    explicit_bzero(scaled, dk_conv_inputs(conv) * sizeof *scaled);
    explicit_bzero(scratch, dk_direct_scratch_bytes(&probe));
    *passed = meets(g, challenges, expected, expected + out_c * CHALLENGES);
    return DK_OK;
}

dk_status dk_float_gradient_unblind(dk_float_gradient *g, const void *const *replies,
                                    dk_noise *noise, bool *passed) {
    DK_IN_PHASE(DK_PHASE_UNBLINDING);
    const size_t terms = dk_conv_terms(&g->layer->conv);
    for (size_t call = 0; call < g->calls; call++)
        for (size_t channel = 0; replies[call] && channel < g->channels; channel++) {
            const float *reply = (const float *)replies[call] + channel * terms;
            const double gamma = g->gammas[call * g->copies + channel % g->copies];
            for (size_t i = 0; i < terms; i++)
                g->sum[channel * terms + i] += gamma * reply[i];
        }
    const dk_verify verify = isnan(g->unit) ? DK_VERIFY_NONE : g->layer->policy.verify;
    *passed = verify == DK_VERIFY_NONE || (verify == DK_VERIFY_REDUNDANCY && estimates_agree(g));
    return verify == DK_VERIFY_FREIVALDS ? challenge_sum(g, noise, passed) : DK_OK;
}

void dk_float_gradient_take(const dk_float_gradient *g, bool add, float *weight_gradient) {
    const size_t terms = dk_conv_terms(&g->layer->conv);
    for (size_t channel = 0; channel < g->channels; channel += g->copies)
        for (size_t i = 0; i < terms; i++, weight_gradient++)
            *weight_gradient =
                (add ? *weight_gradient : 0) + (float)(g->sum[channel * terms + i] * g->unit);
}
