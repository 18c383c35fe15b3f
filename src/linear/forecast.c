#include "linear/forecast.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "ops/window.h"

/* The relative error past which a position is rough. */
#define LIMIT 5e-3
/* A hidden layer's limit follows the error that it has on the best input. Short sums get a tighter
 * one, which leaves room for later layers to magnify it, and are cheap to recompute. Long sums get
 * a wider one: real networks need that, and average such errors out. */
#define TIGHTEST_LIMIT 1e-3
#define SHORT_TIMES_THE_BEST 20
#define LONG_TIMES_THE_BEST 8
#define WIDEST_LIMIT 2e-2
/* A position is spoilt at this many times the limit. */
#define SPOILT_TIMES 4
/* Rough positions are recomputed once they are more than one in this many of a sample. */
#define BEARABLE_ONE_IN 4
/* gaussian's results are rough by design, so its limit follows its noise. */
#define TIMES_THE_NOISE 80
#define WIDEST_NOISY_LIMIT 8e-2

/* Of a whole item of a gradient, under a scheme whose noise stays. That is unbiased, and of the
 * size of what float16 operands do to a step. */
#define NOISY_GRADIENT_LIMIT 5e-2F

/* One position in this many is judged on all its channels, and the others on a few. The number is
 * odd so that such probes do not line up in a column. */
#define PROBE_EVERY 37
/* The geometric mean of the magnitudes of a standard normal variable. */
#define NORMAL_GEOMETRIC_MEAN 0.53F

/* Equal terms all round the same way, by up to half a unit in this many. */
#define LEAST_TYPICAL_INTEGER 64

typedef struct dk_item_forecast {
    size_t rough, spoilt, zero;
    int64_t probed, logarithms; /* as in dk_ratios, over the probes that were not spoilt */
    bool has_precise;           /* only of a gradient, like: */
    float weighed;              /* as in dk_ratios, over the positions so far */
} item_forecast;

bool dk_sums_are_too_long(const dk_scheme *scheme, const dk_conv *conv) {
    return scheme->numbers == DK_NUMBERS_MODULAR &&
           scheme->weight_norm < LEAST_TYPICAL_INTEGER * sqrt((double)dk_conv_terms(conv));
}

static void forecast_errors(const dk_forecast *f, dk_rounded_patch patch, float *errors) {
    f->kernels->errors(&f->finisher->recipe, f->layer.weight_sums,
                       (float)dk_error_variance(f->layer.policy, patch), (float)patch.drift,
                       errors);
}

double dk_best_error(const dk_policy *policy, const dk_conv *conv) {
    const dk_rounded_patch patch = dk_any_patch(policy);
    return sqrt(dk_error_variance(policy, patch) * (double)dk_conv_terms(conv)) /
           (DK_MODULUS / 2.0);
}

static float limit_of(const dk_rounded_layer *layer, const dk_conv *conv) {
    const dk_policy *policy = layer->policy;
    const double variance = dk_error_variance(policy, dk_any_patch(policy));
    if (dk_policy_is_noisy(policy))
        return (float)fmin(fmax(TIMES_THE_NOISE * sqrt(variance), LIMIT), WIDEST_NOISY_LIMIT);
    const double best = dk_best_error(policy, conv);
    if (layer->last || layer->summed)
        return LIMIT;
    const double if_short = fmin(fmax(SHORT_TIMES_THE_BEST * best, TIGHTEST_LIMIT), LIMIT);
    return (float)fmax(if_short, fmin(LONG_TIMES_THE_BEST * best, WIDEST_LIMIT));
}

dk_status dk_forecast_begin(dk_forecast *forecast, const dk_rounded_layer *layer,
                            const dk_finisher *finisher, size_t items, size_t items_per_sample,
                            dk_scratch *scratch) {
    const dk_window *w = &finisher->conv->window;
    const size_t channels = finisher->recipe.channels, pixels = (size_t)w->out_h * (size_t)w->out_w;
    item_forecast *by_item =
        dk_scratch_get(scratch, items * (sizeof *by_item + pixels) + 3 * channels * sizeof(float) +
                                    (size_t)w->out_w);
    if (!by_item)
        return dk_fail_memory();
    float *floats = (float *)(by_item + items);
    uint8_t *bytes = (uint8_t *)(floats + 3 * channels);
    *forecast = (dk_forecast){.layer = *layer,
                              .finisher = finisher,
                              .kernels = DK_SIMD_PICK(dk_forecast_kernels),
                              .items = items,
                              .items_per_sample = items_per_sample,
                              .pixels = pixels,
                              .limit = limit_of(layer, finisher->conv),
                              .errors = floats,
                              .patch_errors = floats + channels,
                              .weights = floats + 2 * channels,
                              .by_item = by_item,
                              .marks = bytes,
                              .counts = bytes + items * pixels};
    forecast_errors(forecast, dk_any_patch(layer->policy), forecast->errors);
    forecast->weight_energy =
        forecast->kernels->weigh(forecast->errors, layer->importance, channels, forecast->weights);
    return DK_OK;
}

/* Returns false if all its inputs are zero. */
static bool look_at_patch(const dk_forecast *f, const dk_result_row *row, int x,
                          dk_rounded_patch *patch) {
    const dk_conv *conv = f->finisher->conv;
    const dk_window *w = &conv->window;
    const dk_taps down = dk_taps_down(w, row->y), across = dk_taps_across(w, x);
    const size_t channels = (size_t)conv->in_c;
    dk_rounded_patch sums = {0};
    size_t nonzero = 0;
    for (int ky = down.inside.first; ky < down.inside.end; ky++)
        for (int kx = across.inside.first; kx < across.inside.end; kx++)
            nonzero += f->kernels->round_inputs(
                row->of->values + dk_tap_pixel(w, down, across, ky, kx) * channels,
                f->layer.balance, row->scale, channels, &sums);
    *patch = dk_any_patch(f->layer.policy);
    patch->energy = fmin(patch->energy, sums.energy);
    /* Not the mean, since a row's weight may all be on the inputs that moved most. */
    patch->variance = fmin(patch->variance, sums.variance);
    if (conv->groups == 1)
        patch->drift = sums.drift / (double)dk_conv_terms(conv);
    return nonzero > 0;
}

static float geometric_error(int64_t logarithms, int64_t count) {
    return count ? NORMAL_GEOMETRIC_MEAN * exp2f(-(float)logarithms / (float)(count * DK_OCTAVE))
                 : 0;
}

/* Takes the limit's logarithm in the same rough way as the kernels do. */
static bool is_past(const dk_forecast *f, dk_ratios found, float limit) {
    int exponent = 0;
    const float fraction = frexpf(NORMAL_GEOMETRIC_MEAN / limit, &exponent);
    const int64_t least = (int64_t)(((float)exponent + 2 * fraction - 2) * DK_OCTAVE);
    const bool most_channels = found.capped_logarithms < least * found.count;
    const bool weighty_channels = found.weighed * limit * limit < f->weight_energy;
    return weighty_channels || (most_channels && !f->layer.summed);
}

static dk_mark judge(const dk_forecast *f, const dk_result_row *row, dk_judged pixel, int x,
                     dk_ratios *found) {
    const float rough = f->limit, cap = 4 / rough;
    const size_t offset = (size_t)x * pixel.recipe->channels;
    pixel.values = (const uint32_t *)pixel.values + offset;
    pixel.residual = pixel.residual ? pixel.residual + offset : NULL;
    *found = f->kernels->ratios(&pixel, f->weights, cap);
    if (!is_past(f, *found, rough))
        return DK_MARK_PRECISE;
    dk_rounded_patch patch;
    if (!look_at_patch(f, row, x, &patch)) {
        *found = (dk_ratios){0};
        return DK_MARK_ZERO;
    }
    forecast_errors(f, patch, f->patch_errors);
    pixel.errors = f->patch_errors;
    *found = f->kernels->ratios(&pixel, f->weights, cap);
    return is_past(f, *found, SPOILT_TIMES * rough) ? DK_MARK_SPOILT
           : is_past(f, *found, rough)              ? DK_MARK_ROUGH
                                                    : DK_MARK_PRECISE;
}

/* A gradient is good as soon as one of its positions is, since smaller ones add little to a sum. */
static void search_row(const dk_forecast *f, const dk_result_row *row, const dk_judged *judged) {
    item_forecast *item = &f->by_item[row->of->index];
    for (size_t x = 0; !item->has_precise && x < judged->recipe->pixels; x++) {
        dk_ratios found;
        const dk_mark mark = judge(f, row, *judged, (int)x, &found);
        item->has_precise = mark == DK_MARK_PRECISE && found.count > 0;
        item->spoilt += mark == DK_MARK_SPOILT;
        item->rough += mark == DK_MARK_ROUGH;
    }
}

/* Noise that stays falls on every position alike, and a few large ones must outweigh it all. */
static void total_row(const dk_forecast *f, const dk_result_row *row, const dk_judged *judged) {
    item_forecast *item = &f->by_item[row->of->index];
    /* Noise left in an item of zeros would be a signal to the next layer. */
    if (row->of->extent.largest == 0) {
        item->zero = f->pixels;
        return;
    }
    const size_t channels = judged->recipe->channels;
    const float enough =
        f->weight_energy * (float)f->pixels / (NOISY_GRADIENT_LIMIT * NOISY_GRADIENT_LIMIT);
    for (size_t x = 0; !item->has_precise && x < judged->recipe->pixels; x++) {
        dk_judged pixel = *judged;
        pixel.values = (const uint32_t *)pixel.values + x * channels;
        pixel.residual = pixel.residual ? pixel.residual + x * channels : NULL;
        item->weighed += f->kernels->ratios(&pixel, f->weights, 1).weighed;
        item->has_precise = !(item->weighed < enough);
    }
    item->spoilt = !item->has_precise;
}

static void mark_row(const dk_forecast *f, const dk_result_row *row, const dk_judged *judged) {
    const size_t width = judged->recipe->pixels, index = row->of->index;
    const size_t first = index % f->items_per_sample * f->pixels + (size_t)row->y * width;
    const unsigned suspicious = (unsigned)(DK_MIN(judged->recipe->channels, DK_SCREENED) + 1) / 2;
    uint8_t *marks = f->marks + index * f->pixels + (size_t)row->y * width;
    item_forecast *item = &f->by_item[index];
    /* At the limit, two thirds of the results are that small. */
    f->kernels->screen(judged, first, 1 / f->limit, f->counts);
    for (size_t x = 0, past_probe = first % PROBE_EVERY; x < width; x++) {
        /* What spoils only a few channels spoils them everywhere, so the last probe shows it,
         * unless that had no inputs. Once an item has a mark, all its later positions are judged.
         */
        const bool doubtful = past_probe == 0 || f->counts[x] >= suspicious ||
                              *(marks + x - past_probe) || item->rough || item->spoilt;
        dk_ratios found = {0};
        const dk_mark mark = doubtful ? judge(f, row, *judged, (int)x, &found) : DK_MARK_PRECISE;
        marks[x] = (uint8_t)mark;
        if (doubtful) {
            item->zero += mark == DK_MARK_ZERO;
            item->rough += mark == DK_MARK_ROUGH;
            item->spoilt += mark == DK_MARK_SPOILT;
        }
        if (past_probe == 0 && mark != DK_MARK_SPOILT) {
            item->probed += found.count;
            item->logarithms += found.logarithms;
        }
        past_probe = past_probe + 1 < PROBE_EVERY ? past_probe + 1 : 0;
    }
}

void dk_forecast_row(dk_forecast *forecast, const dk_result_row *row) {
    const dk_finisher *finisher = forecast->finisher;
    const size_t index = row->of->index;
    if (row->y == 0) {
        forecast->by_item[index] = (item_forecast){0};
        memset(forecast->marks + index * forecast->pixels, DK_MARK_PRECISE, forecast->pixels);
    }
    /* An item that is not finite comes back as NaN. */
    if (row->scale == 0 || forecast->layer.policy->scheme->masking == DK_MASKING_NONE)
        return;
    const dk_judged judged = {&finisher->recipe, row->values,
                              dk_finisher_residual(finisher, index, row->y), row->unscale,
                              forecast->errors};
    if (!forecast->layer.summed)
        mark_row(forecast, row, &judged);
    else if (forecast->layer.policy->scheme->input_noise > 0)
        total_row(forecast, row, &judged);
    else
        search_row(forecast, row, &judged);
}

static void spoil(dk_forecast *f, size_t item) {
    f->by_item[item] = (item_forecast){.spoilt = f->pixels};
    memset(f->marks + item * f->pixels, DK_MARK_SPOILT, f->pixels);
}

void dk_forecast_spoil_all(dk_forecast *forecast) {
    for (size_t i = 0; i < forecast->items; i++)
        spoil(forecast, i);
}

dk_sample_precision dk_forecast_settle(dk_forecast *forecast, size_t sample, bool *marked) {
    const size_t first = sample * forecast->items_per_sample;
    const size_t end = DK_MIN(first + forecast->items_per_sample, forecast->items);
    const size_t positions = (end - first) * forecast->pixels;
    item_forecast all = {0};
    for (size_t i = first; i < end; i++) {
        item_forecast *item = &forecast->by_item[i];
        if (forecast->layer.summed && !item->has_precise && item->spoilt && !item->rough)
            spoil(forecast, i);
        else if (forecast->layer.summed && item->zero)
            memset(forecast->marks + i * forecast->pixels, DK_MARK_ZERO, forecast->pixels);
        else if (forecast->layer.summed)
            *item = (item_forecast){0};
        all.rough += item->rough;
        all.spoilt += item->spoilt;
        all.zero += item->zero;
        all.probed += item->probed;
        all.logarithms += item->logarithms;
    }
    const bool bearable =
        !forecast->layer.last && (all.rough + all.spoilt) * BEARABLE_ONE_IN <= positions;
    uint8_t *marks = forecast->marks + first * forecast->pixels;
    for (size_t i = 0; bearable && all.rough && i < positions; i++)
        marks[i] = marks[i] == DK_MARK_ROUGH ? DK_MARK_PRECISE : marks[i];
    const size_t recomputed = all.spoilt + (bearable ? 0 : all.rough);
    *marked = recomputed + all.zero > 0;
    return (dk_sample_precision){
        recomputed, recomputed < positions ? geometric_error(all.logarithms, all.probed) : 0};
}
