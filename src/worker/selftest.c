#include "worker/selftest.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"

/* Every residue of this number is the largest that a signed byte is given. */
#define HALF (DK_MODULUS / 2)
/* Above the worst float32 sum of these lengths, and far below the error of TF32. */
#define FLOAT_TOLERANCE 3e-5

typedef union element {
    uint32_t share;
    float real;
} element;

typedef struct trial {
    const dk_conv *conv;
    size_t items;
    dk_numbers numbers;
    bool gradient;
    const char *name;
} trial;

static const dk_conv image = {{5, 6, 5, 6, 3, 3, 1, 1, 1, 1, 1, 1}, 16, 18, 1};
static const dk_conv depthwise = {{5, 6, 3, 3, 3, 3, 2, 2, 1, 1, 1, 1}, 6, 6, 6};
static const dk_conv matrix = {{1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0}, 250, 7, 1};
/* 140,000 products of the largest residues overflow an int32. */
static const dk_conv long_row = {{1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0}, 140000, 1, 1};
static const dk_conv large_image = {{350, 400, 350, 400, 1, 1, 1, 1, 1, 1, 0, 0}, 1, 1, 1};

static const trial trials[] = {
    {&image, 2, DK_NUMBERS_MODULAR, false, "modular convolution"},
    {&image, 2, DK_NUMBERS_SHARED, false, "convolution with hidden weights"},
    {&image, 2, DK_NUMBERS_MODULAR, true, "modular weight gradient"},
    {&depthwise, 2, DK_NUMBERS_MODULAR, false, "modular depthwise convolution"},
    {&matrix, 2, DK_NUMBERS_MODULAR, false, "modular product of a few rows"},
    {&matrix, 9, DK_NUMBERS_MODULAR, false, "modular matrix product"},
    {&long_row, 1, DK_NUMBERS_MODULAR, false, "long modular sum"},
    {&large_image, 1, DK_NUMBERS_MODULAR, true, "long modular weight gradient"},
    {&image, 2, DK_NUMBERS_FLOAT, false, "float32 convolution"},
    {&image, 2, DK_NUMBERS_FLOAT, true, "float32 weight gradient"},
};

static bool is_long(const trial *t) {
    return t->conv == &long_row || t->conv == &large_image;
}

static uint32_t scramble(size_t index) {
    return (uint32_t)((index + 1) * 0x9e3779b97f4a7c15U >> 32);
}

/* Runs of equal extremes, because neighbouring products are what saturates; then mixed values. */
static size_t pattern_at(const trial *t, size_t index) {
    return is_long(t) ? 0 : index / 16 % 7;
}

/* Floats are positive with a bit that TF32 drops, so that its errors add up. */
static void fill_elements(const trial *t, element *values, size_t count) {
    static const uint32_t extremes[] = {HALF, DK_MODULUS - 1, HALF + 1};
    for (size_t i = 0; i < count; i++) {
        const size_t pattern = pattern_at(t, i);
        if (t->numbers == DK_NUMBERS_FLOAT)
            values[i].real = 1 + (float)(scramble(i) % 8) / 8 + 0x1.8p-12F;
        else
            values[i].share =
                pattern < DK_COUNT(extremes) ? extremes[pattern] : scramble(i) % DK_MODULUS;
    }
}

/* Also writes the same weights as shares, for the reference. */
static void fill_short_weights(const trial *t, int16_t *weights, element *shares, size_t count) {
    static const int16_t extremes[] = {125, -116, INT16_MAX, INT16_MIN, -1};
    for (size_t i = 0; i < count; i++) {
        const size_t pattern = pattern_at(t, i);
        weights[i] = pattern < DK_COUNT(extremes) ? extremes[pattern] : (int16_t)scramble(i);
        /* As small as a scheme's are, or the CPU would take another path. */
        weights[i] = (int16_t)(weights[i] / (t->conv == &matrix ? 16 : 1));
        shares[i].share = (uint32_t)(((int64_t)weights[i] + DK_MODULUS) % DK_MODULUS);
    }
}

/* A double holds float sums closely and remainders exactly. */
static void add_product(const trial *t, double *sum, element a, element b) {
    if (t->numbers == DK_NUMBERS_FLOAT)
        *sum += (double)a.real * b.real;
    else
        *sum = (uint32_t)(((uint64_t)a.share * b.share + (uint32_t)*sum) % DK_MODULUS);
}

/* Visits each product of one item. `other` is the weights, or the output's gradient. */
static void add_reference(const trial *t, const element *input, const element *other, double *sums,
                          int first_output) {
    const dk_conv *c = t->conv;
    const dk_window *w = &c->window;
    const int depth = c->in_c / c->groups;
    const int taps = w->kernel_h * w->kernel_w;
    for (int pixel = 0; pixel < w->out_h * w->out_w; pixel++)
        for (int tap = 0; tap < taps; tap++) {
            const int y = pixel / w->out_w * w->stride_h + tap / w->kernel_w - w->pad_top;
            const int x = pixel % w->out_w * w->stride_w + tap % w->kernel_w - w->pad_left;
            if (y < 0 || y >= w->in_h || x < 0 || x >= w->in_w)
                continue;
            for (int channel = 0; channel < c->out_c; channel++) {
                const int group = channel / (c->out_c / c->groups);
                const element *patch = input + (y * w->in_w + x) * c->in_c + group * depth;
                const int output = first_output + pixel * c->out_c + channel;
                const int weight = (channel * taps + tap) * depth;
                for (int i = 0; i < depth; i++)
                    add_product(t, &sums[t->gradient ? weight + i : output], patch[i],
                                other[t->gradient ? output : weight + i]);
            }
        }
}

static dk_status compare(const trial *t, const element *input, const element *other,
                         const element *results, size_t count) {
    DK_AUTO_FREE double *sums = dk_alloc(count, sizeof *sums);
    if (!sums)
        return dk_fail_memory();
    memset(sums, 0, count * sizeof *sums);
    for (size_t item = 0; item < t->items; item++)
        add_reference(t, input + item * dk_conv_inputs(t->conv), other, sums,
                      (int)(item * dk_conv_outputs(t->conv)));
    size_t wrong = 0;
    for (size_t i = 0; i < count; i++)
        wrong += t->numbers == DK_NUMBERS_FLOAT
                     ? !(fabs(results[i].real - sums[i]) <= FLOAT_TOLERANCE * sums[i])
                     : results[i].share != sums[i];
    if (wrong)
        return dk_fail(DK_ERR_INTEGRITY, "%zu of %zu results of a %s are wrong", wrong, count,
                       t->name);
    return DK_OK;
}

static dk_status run_trial(const trial *t, const dk_backend *backend, dk_device *device,
                           dk_device_queue *queue) {
    const size_t inputs = t->items * dk_conv_inputs(t->conv);
    const size_t outputs = t->items * dk_conv_outputs(t->conv);
    const size_t weights = dk_conv_weights(t->conv);
    const size_t others = t->gradient ? outputs : weights;
    const size_t count = t->gradient ? weights : outputs;
    DK_AUTO_FREE element *input = dk_alloc(inputs, sizeof *input);
    DK_AUTO_FREE element *other = dk_alloc(others, sizeof *other);
    DK_AUTO_FREE element *results = dk_alloc(count, sizeof *results);
    DK_AUTO_FREE int16_t *short_weights = dk_alloc(weights, sizeof *short_weights);
    if (!input || !other || !results || !short_weights)
        return dk_fail_memory();
    const bool weights_are_short = t->numbers == DK_NUMBERS_MODULAR && !t->gradient;
    fill_elements(t, input, inputs);
    if (weights_are_short)
        fill_short_weights(t, short_weights, other, others);
    else
        fill_elements(t, other, others);
    memset(results, 0xff, count * sizeof *results);

    if (t->gradient) {
        DK_TRY(backend->gradient(queue, t->conv, t->numbers, input, other, t->items, results));
    } else {
        dk_device_layer *layer = NULL;
        size_t bytes = 0;
        DK_TRY(backend->load(device, t->conv, t->numbers,
                             weights_are_short ? (void *)short_weights : other, &layer, &bytes));
        const dk_status status = backend->forward(queue, layer, input, t->items, results);
        backend->unload(layer);
        DK_TRY(status);
    }
    return compare(t, input, other, results, count);
}

static dk_status run_trials(const dk_backend *backend, dk_device *device, bool long_sums) {
    dk_device_queue *queue = NULL;
    dk_status status = backend->new_queue(device, &queue);
    for (size_t i = 0; status == DK_OK && i < DK_COUNT(trials); i++)
        if (long_sums || !is_long(&trials[i]))
            status = run_trial(&trials[i], backend, device, queue);
    if (queue)
        backend->free_queue(queue);
    if (status != DK_OK)
        return dk_fail_in(
            status, "%s failed its self-test, so update its driver or choose another --device",
            backend->describe(device));
    return DK_OK;
}

dk_status dk_device_self_test(const dk_backend *backend, dk_device *device) {
    return run_trials(backend, device, true);
}

dk_status dk_device_test_at_start(const dk_backend *backend, dk_device *device) {
#ifdef DK_SANITIZED
    return run_trials(backend, device, false);
#else
    return run_trials(backend, device, true);
#endif
}
