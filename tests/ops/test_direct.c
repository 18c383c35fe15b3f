#include <math.h>

#include "ops/direct.h"
#include "ops/samples.h"
#include "support/conv_cases.h"
#include "support/unit.h"

#ifndef RANDOM_CASES
#define RANDOM_CASES 100
#endif

/* The order of operations that every instruction set must keep. */
static float chain(const dk_conv *conv, const float *weights, const float *input, size_t output) {
    const size_t terms = dk_conv_terms(conv);
    float sum = 0;
    for (size_t term = 0; term < terms; term++) {
        const ptrdiff_t at = conv_input_index(conv, output, term);
        if (at >= 0)
            sum = fmaf(input[at], weights[output % (size_t)conv->out_c * terms + term], sum);
    }
    return sum;
}

enum { ITEMS = 2 };

/* In bands of `rows`, which start anywhere in an item. */
static void run_in_bands(const dk_conv *conv, const dk_direct *direct, const float *input,
                         size_t rows, const dk_epilogue *whole, const float *wanted) {
    const size_t height = (size_t)conv->window.out_h, length = dk_conv_outputs(conv) / height;
    DK_AUTO_FREE void *scratch = dk_alloc(dk_direct_scratch_bytes(conv), 1);
    for (size_t first = 0; first < ITEMS * height; first += rows) {
        const size_t count = DK_MIN(rows, ITEMS * height - first);
        DK_AUTO_FREE float *got = new_array(count * length, sizeof *got);
        dk_epilogue epilogue = whole ? *whole : (dk_epilogue){0};
        if (epilogue.residual)
            epilogue.residual += first * length;
        dk_direct_run(direct,
                      &(dk_band){input, first, count, got, whole ? &epilogue : NULL, scratch});
        expect_words(conv, got, wanted + first * length, count * length);
    }
}

static void check(const dk_conv *conv, uint64_t seed) {
    const size_t outputs = dk_conv_outputs(conv), channels = (size_t)conv->out_c;
    const bool adds = seed % 2;
    DK_AUTO_FREE float *weights = new_floats(&seed, dk_conv_weights(conv));
    DK_AUTO_FREE float *input = new_floats(&seed, ITEMS * dk_conv_inputs(conv));
    DK_AUTO_FREE float *scale = new_floats(&seed, channels);
    DK_AUTO_FREE float *bias = new_floats(&seed, channels);
    DK_AUTO_FREE float *residual = new_floats(&seed, ITEMS * outputs);
    DK_AUTO_FREE float *bare = new_array(ITEMS * outputs, sizeof *bare);
    DK_AUTO_FREE float *finished = new_array(ITEMS * outputs, sizeof *finished);
    const dk_epilogue epilogue = {scale, bias, adds ? residual : NULL, -0.5F, 1};
    for (size_t i = 0; i < ITEMS * outputs; i++) {
        bare[i] = chain(conv, weights, input + i / outputs * dk_conv_inputs(conv), i % outputs);
        const float value = fmaf(bare[i], scale[i % channels], bias[i % channels]);
        finished[i] = fminf(fmaxf(adds ? value + residual[i] : value, -0.5F), 1);
    }
    FOR_EACH_ISA(isa) {
        dk_direct *direct = NULL;
        assert_ok(dk_direct_new(conv, weights, &direct));
        require(dk_direct_bytes(direct) >= dk_conv_weight_bytes(conv, DK_NUMBERS_FLOAT));
        run_in_bands(conv, direct, input, 1 + seed % 3, NULL, bare);
        run_in_bands(conv, direct, input, dk_direct_band(conv) + 1, &epilogue, finished);
        dk_direct_free(direct);
    }
}

static void awkward_layers_are_one_chain_of_multiply_adds(void **state) {
    (void)state;
    for (size_t i = 0; i < conv_case_count; i++)
        check(&conv_cases[i].conv, i);
}

/* Their sums are carried from one block of terms to the next. */
static void so_are_long_sums_of_few_pixels(void **state) {
    (void)state;
    for (int width = 1; width <= 13; width += 3) {
        dk_conv conv = dk_conv_dense(127 + 64 * (width % 4) + width / 4, 101);
        conv.window.in_w = conv.window.out_w = width;
        check(&conv, (uint64_t)width);
    }
}

static void random_layers_are_too(void **state) {
    (void)state;
    uint64_t seed = 1;
    for (size_t i = 0; i < RANDOM_CASES; i++) {
        const dk_conv conv = random_conv(&seed);
        check(&conv, seed);
    }
}

static void every_width_around_a_tile_works(void **state) {
    (void)state;
    for (int size = 1; size <= 18; size++)
        for (int variant = 0; variant < 4; variant++) {
            const int kernel = variant < 2 ? 3 : 5, stride = 1 + variant % 2;
            dk_conv convs[] = {square_conv(size, kernel, stride, 17, 17, 17),
                               square_conv(size, kernel, stride, 3, 8 * size + variant, 1)};
            for (size_t i = 0; i < DK_COUNT(convs); i++) {
                convs[i].window.out_h = 1;
                check(&convs[i], (uint64_t)size);
            }
        }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(awkward_layers_are_one_chain_of_multiply_adds),
        cmocka_unit_test(so_are_long_sums_of_few_pixels),
        cmocka_unit_test(random_layers_are_too),
        cmocka_unit_test(every_width_around_a_tile_works),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
