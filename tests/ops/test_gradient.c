#include <math.h>

#include "ops/product.h"
#include "ops/product/winograd.h"
#include "ops/samples.h"
#include "ops/window.h"
#include "support/conv_cases.h"
#include "support/unit.h"

#ifndef RANDOM_CASES
#define RANDOM_CASES 60
#endif

static void run(const dk_conv *conv, dk_numbers numbers, const void *input,
                const void *output_gradient, size_t items, void *got) {
    dk_workspace *workspace = NULL;
    assert_ok(dk_workspace_new(dk_isa_current() == DK_ISA_PORTABLE ? 2 : 1, &workspace));
    memset(got, 0xFF, dk_conv_weights(conv) * sizeof(float));
    assert_ok(dk_product_gradient(workspace, conv, numbers, input, output_gradient, items, got));
    dk_workspace_free(workspace);
}

static void check_float(const dk_conv *conv, size_t items, uint64_t seed) {
    DK_AUTO_FREE float *input = new_floats(&seed, items * dk_conv_inputs(conv));
    DK_AUTO_FREE float *output_gradient = new_floats(&seed, items * dk_conv_outputs(conv));
    DK_AUTO_FREE float *got = new_array(dk_conv_weights(conv), sizeof *got);
    DK_AUTO_FREE double *wanted = new_array(dk_conv_weights(conv), sizeof *wanted);
    reference_gradient_float(conv, input, output_gradient, items, wanted);
    FOR_EACH_ISA(isa) {
        run(conv, DK_NUMBERS_FLOAT, input, output_gradient, items, got);
        expect_sums(conv, got, wanted, dk_conv_weights(conv), items * dk_conv_pixels(conv));
    }
}

static void check_exact(const dk_conv *conv, const uint32_t *input, const uint32_t *output_gradient,
                        size_t items) {
    DK_AUTO_FREE uint32_t *got = new_array(dk_conv_weights(conv), sizeof *got);
    DK_AUTO_FREE uint32_t *wanted = new_array(dk_conv_weights(conv), sizeof *wanted);
    reference_gradient_modular(conv, input, output_gradient, items, wanted);
    FOR_EACH_ISA(isa) {
        run(conv, items % 2 ? DK_NUMBERS_MODULAR : DK_NUMBERS_SHARED, input, output_gradient, items,
            got);
        expect_words(conv, got, wanted, dk_conv_weights(conv));
    }
}

static void check(const dk_conv *conv, size_t items, uint64_t seed) {
    DK_AUTO_FREE uint32_t *input = new_words(&seed, items * dk_conv_inputs(conv));
    DK_AUTO_FREE uint32_t *output_gradient = new_words(&seed, items * dk_conv_outputs(conv));
    check_exact(conv, input, output_gradient, items);
    check_float(conv, items, seed);
}

static void awkward_layers_match_the_reference(void **state) {
    (void)state;
    for (size_t i = 0; i < conv_case_count; i++)
        check(&conv_cases[i].conv, 3, i);
}

static void random_layers_match_the_reference(void **state) {
    (void)state;
    uint64_t seed = 1;
    for (size_t i = 0; i < RANDOM_CASES; i++) {
        const dk_conv conv = random_conv(&seed);
        check(&conv, 1 + i % 4, seed);
    }
}

static void any_number_of_items_is_summed(void **state) {
    (void)state;
    const dk_conv convs[] = {square_conv(23, 3, 2, 5, 3, 1), square_conv(23, 3, 2, 3, 6, 3),
                             dk_conv_dense(3, 2)};
    const size_t counts[] = {0, 1, 4, 513};
    for (size_t i = 0; i < DK_COUNT(convs); i++)
        for (size_t n = 0; n < DK_COUNT(counts); n++)
            check(&convs[i], counts[n], n);
}

static void winograd_matches_the_reference(void **state) {
    (void)state;
    /* Tiles reach past the images, and the last of several blocks is short. */
    const dk_conv convs[] = {square_conv(9, 3, 1, 64, 16, 1),
                             {{8, 9, 6, 8, 3, 3, 1, 1, 1, 1, 0, 1}, 128, 32, 1}};
    const size_t counts[] = {5, 1};
    uint64_t seed = 1;
    for (size_t i = 0; i < DK_COUNT(convs); i++) {
        const dk_conv *conv = &convs[i];
        const size_t items = counts[i], weights = dk_conv_weights(conv);
        DK_AUTO_FREE float *input = new_floats(&seed, items * dk_conv_inputs(conv));
        DK_AUTO_FREE float *output_gradient = new_floats(&seed, items * dk_conv_outputs(conv));
        DK_AUTO_FREE float *got = new_array(weights, sizeof *got);
        DK_AUTO_FREE double *wanted = new_array(weights, sizeof *wanted);
        reference_gradient_float(conv, input, output_gradient, items, wanted);
        require(dk_winograd_bytes(conv) > 0);
        FOR_EACH_ISA(isa) {
            dk_workspace *workspace = NULL;
            assert_ok(dk_workspace_new(1, &workspace));
            memset(got, 0xFF, weights * sizeof *got);
            assert_ok(dk_winograd_gradient(workspace, conv, input, output_gradient, items, got));
            dk_workspace_free(workspace);
            double wrong = 0, whole = 0;
            for (size_t at = 0; at < weights; at++) {
                wrong += pow(got[at] - wanted[at], 2);
                whole += pow(wanted[at], 2);
            }
            assert_true(sqrt(wrong / whole) < 1e-5);
        }
    }
    const dk_conv strided = square_conv(20, 3, 2, 64, 16, 1);
    assert_int_equal(dk_winograd_bytes(&strided), 0);
}

/* More terms than an int32 holds of residue products, even centred ones. */
static void long_sums_of_extremes_do_not_overflow(void **state) {
    (void)state;
    const uint32_t top_residues =
        DK_MODULUS - 241 * 239 * 233 - 251 * 239 * 233 - 251 * 241 * 233 - 251 * 241 * 239;
    const uint32_t pairs[][2] = {{DK_MODULUS - 1, top_residues},
                                 {DK_MODULUS / 2, 0x64638000},
                                 {DK_MODULUS / 2 + 1, 0x64637FFF},
                                 {UINT32_MAX, UINT32_MAX}};
    const dk_conv convs[] = {square_conv(101, 1, 1, 2, 1, 1), square_conv(101, 1, 1, 2, 2, 2)};
    const size_t items = 15;
    for (const dk_conv *conv = convs; conv < convs + DK_COUNT(convs); conv++)
        for (size_t i = 0; i < DK_COUNT(pairs); i++) {
            DK_AUTO_FREE uint32_t *input = new_copies(pairs[i][0], items * dk_conv_inputs(conv));
            DK_AUTO_FREE uint32_t *output_gradient =
                new_copies(pairs[i][1], items * dk_conv_outputs(conv));
            check_exact(conv, input, output_gradient, items);
        }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(awkward_layers_match_the_reference),
        cmocka_unit_test(random_layers_match_the_reference),
        cmocka_unit_test(any_number_of_items_is_summed),
        cmocka_unit_test(winograd_matches_the_reference),
        cmocka_unit_test(long_sums_of_extremes_do_not_overflow),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
