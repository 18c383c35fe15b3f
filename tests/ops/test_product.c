#include <math.h>
#include <pthread.h>

#include "ops/product/halves.h"
#include "ops/product/method.h"
#include "ops/product/onednn.h"
#include "ops/product/residues.h"
#include "ops/samples.h"
#include "support/conv_cases.h"
#include "support/unit.h"

#ifndef RANDOM_CASES
#define RANDOM_CASES 60
#endif

/* A value whose residues, divided by their cofactors, are all as large as can be. */
#define TOP_RESIDUES                                                                               \
    (DK_MODULUS - 241 * 239 * 233 - 251 * 239 * 233 - 251 * 241 * 233 - 251 * 241 * 239)

/* Runs by `method`, or as dk_product_new chooses if that is NULL. False if the method declines. */
static bool run(const dk_method *method, const dk_conv *conv, dk_numbers numbers,
                const void *weights, int threads, const void *input, size_t items, void *output) {
    dk_product *product = NULL;
    assert_ok(method ? dk_product_new_by(method, conv, numbers, weights, &product)
                     : dk_product_new(conv, numbers, weights, &product));
    if (method && !product)
        return false;
    dk_workspace *workspace = NULL;
    assert_ok(dk_workspace_new(threads, &workspace));
    memset(output, 0xFF, items * dk_conv_outputs(conv) * sizeof(float));
    assert_ok(dk_product_run(product, workspace, input, items, output));
    require(dk_product_bytes(product) >= dk_conv_weights(conv) * sizeof(int16_t));
    dk_product_free(product);
    dk_workspace_free(workspace);
    return true;
}

static void check_float(const dk_conv *conv, size_t items, uint64_t seed) {
    const size_t inputs = dk_conv_inputs(conv), outputs = dk_conv_outputs(conv);
    DK_AUTO_FREE float *weights = new_floats(&seed, dk_conv_weights(conv));
    DK_AUTO_FREE float *input = new_floats(&seed, items * inputs);
    DK_AUTO_FREE float *got = new_array(items * outputs, sizeof *got);
    DK_AUTO_FREE double *wanted = new_array(items * outputs, sizeof *wanted);
    for (size_t i = 0; i < items; i++)
        reference_conv_float(conv, weights, input + i * inputs, wanted + i * outputs);
    FOR_EACH_ISA(isa) {
        run(NULL, conv, DK_NUMBERS_FLOAT, weights, 1 + (int)isa % 2, input, items, got);
        expect_sums(conv, got, wanted, items * outputs, dk_conv_terms(conv));
    }
}

static bool check_exact(const dk_method *method, const dk_conv *conv, dk_numbers numbers,
                        const void *weights, const uint32_t *input, size_t items) {
    const size_t inputs = dk_conv_inputs(conv), outputs = dk_conv_outputs(conv);
    DK_AUTO_FREE uint32_t *got = new_array(items * outputs, sizeof *got);
    DK_AUTO_FREE uint32_t *wanted = new_array(items * outputs, sizeof *wanted);
    for (size_t i = 0; i < items; i++)
        if (numbers == DK_NUMBERS_SHARED)
            reference_conv_shared(conv, weights, input + i * inputs, wanted + i * outputs);
        else
            reference_conv_modular(conv, weights, input + i * inputs, wanted + i * outputs);
    FOR_EACH_ISA(isa) {
        if (!run(method, conv, numbers, weights, isa == DK_ISA_PORTABLE ? 3 : 1, input, items, got))
            return false;
        expect_words(conv, got, wanted, items * outputs);
    }
    return true;
}

static int16_t *new_weights(uint64_t *seed, const dk_conv *conv, int least, int most) {
    int16_t *weights = new_array(dk_conv_weights(conv), sizeof *weights);
    for (size_t i = 0; i < dk_conv_weights(conv); i++)
        weights[i] = (int16_t)seeded_int(seed, least, most);
    return weights;
}

/* Weights of the norm that `exact` gives them, of any size, and shared. */
static void check_modular(const dk_method *method, const dk_conv *conv, size_t items,
                          uint64_t seed) {
    const int usual = (int)(INT16_MAX / sqrt((double)dk_conv_terms(conv)));
    DK_AUTO_FREE uint32_t *input = new_words(&seed, items * dk_conv_inputs(conv));
    DK_AUTO_FREE int16_t *small = new_weights(&seed, conv, -usual, usual);
    DK_AUTO_FREE int16_t *large = new_weights(&seed, conv, INT16_MIN, INT16_MAX);
    DK_AUTO_FREE uint32_t *shared = new_words(&seed, dk_conv_weights(conv));
    require(check_exact(method, conv, DK_NUMBERS_MODULAR, small, input, items));
    require(check_exact(method, conv, DK_NUMBERS_MODULAR, large, input, items));
    require(check_exact(method, conv, DK_NUMBERS_SHARED, shared, input, items));
}

static void awkward_layers_match_the_reference(void **state) {
    (void)state;
    for (size_t i = 0; i < conv_case_count; i++) {
        check_float(&conv_cases[i].conv, 2, i);
        check_modular(NULL, &conv_cases[i].conv, 2, i);
    }
}

static void random_layers_match_the_reference(void **state) {
    (void)state;
    uint64_t seed = 1;
    for (size_t i = 0; i < RANDOM_CASES; i++) {
        const dk_conv conv = random_conv(&seed);
        check_float(&conv, 1 + i % 3, seed);
        check_modular(NULL, &conv, 1 + i % 3, seed);
        check_modular(&dk_method_int16, &conv, 1, seed);
    }
}

static void long_sums_and_many_items_are_cut_up_correctly(void **state) {
    (void)state;
    const struct {
        dk_conv conv;
        size_t items;
    } cases[] = {{dk_conv_dense(1301, 3), 125},
                 {square_conv(3, 3, 1, 601, 5, 1), 1},
                 {square_conv(4, 3, 1, 130, 9, 1), 1},
                 {square_conv(32, 1, 4, 16, 2, 1), 37},
                 {square_conv(32, 1, 4, 8, 16, 8), 37}};
    for (size_t i = 0; i < DK_COUNT(cases); i++) {
        check_float(&cases[i].conv, cases[i].items, i);
        check_modular(NULL, &cases[i].conv, cases[i].items, i);
    }
}

/* Weights lie on both sides of where limbs stop being safe, for 576 terms and for 64. */
static void worst_case_operands_do_not_overflow(void **state) {
    (void)state;
    const uint32_t low_limbs = DK_MODULUS - (400U << 22) - (1024 << 11) - 1024;
    const uint32_t values[] = {low_limbs, TOP_RESIDUES, DK_MODULUS / 2, DK_MODULUS / 2 + 1,
                               UINT32_MAX};
    const int weights[] = {INT16_MIN, INT16_MAX, -3641, -3640, 3640, -1, 125};
    const dk_conv convs[] = {dk_conv_dense(64, 1),
                             dk_conv_dense(576, 1),
                             dk_conv_dense(70001, 1),
                             {{1, 400, 1, 1, 1, 400, 1, 1, 1, 1, 0, 0}, 2, 2, 2}};
    uint64_t seed = 2;
    for (const dk_conv *conv = convs; conv < convs + DK_COUNT(convs); conv++)
        for (size_t v = 0; v < DK_COUNT(values); v++) {
            DK_AUTO_FREE uint32_t *input = new_copies(values[v], dk_conv_inputs(conv));
            for (size_t w = 0; w < DK_COUNT(weights); w++) {
                DK_AUTO_FREE int16_t *same = new_weights(&seed, conv, weights[w], weights[w]);
                check_exact(conv->groups > 1 ? NULL : &dk_method_int16, conv, DK_NUMBERS_MODULAR,
                            same, input, 1);
            }
            DK_AUTO_FREE uint32_t *shared =
                new_copies(v % 2 ? DK_MODULUS - 1 : DK_MODULUS / 2, dk_conv_weights(conv));
            check_exact(NULL, conv, DK_NUMBERS_SHARED, shared, input, 1);
        }
}

static bool check_halves(const dk_conv *conv, const int16_t *weights, const uint32_t *input,
                         size_t items) {
    return check_exact(&dk_method_halves, conv, DK_NUMBERS_MODULAR, weights, input, items) &&
           check_exact(&dk_method_halves_without_vnni, conv, DK_NUMBERS_MODULAR, weights, input,
                       items);
}

static void check_matrix(int depth, int columns, size_t rows) {
    uint64_t seed = rows;
    const dk_conv conv = dk_conv_dense(depth, columns);
    DK_AUTO_FREE int16_t *weights = new_weights(&seed, &conv, -3000, 3000);
    DK_AUTO_FREE uint32_t *input = new_words(&seed, rows * (size_t)depth);
    require(check_halves(&conv, weights, input, rows));
}

static void halves_match_the_reference_around_every_block_size(void **state) {
    (void)state;
    static const int sizes[] = {1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 32, 33, 64, 65};
    for (size_t i = 0; i < DK_COUNT(sizes); i++) {
        check_matrix(sizes[i], 33, 2);
        check_matrix(70, sizes[i], 1);
    }
    for (int beyond = -2; beyond <= 2; beyond++) {
        check_matrix(DK_SLICE_TERMS + beyond, 33, 1);
        check_matrix(2 * DK_SLICE_TERMS + beyond, 3, 7);
        check_matrix(40, 9, (size_t)beyond + 96);
    }
    for (size_t rows = 1; rows <= 13; rows++)
        check_matrix(100, 35, rows);
    check_matrix(DK_SLICE_TERMS + 8, 900, 1); /* enough to share among threads */
    check_matrix(24, 5, 3 * 96 + 1);
}

/* The weights lie on both sides of where a run of 1,024 terms, or of 32, stops being safe. */
static void halves_carry_before_a_sum_can_overflow(void **state) {
    (void)state;
    const uint32_t values[] = {
        0x8000, 0x7FFF, DK_MODULUS - 0x8000, DK_MODULUS / 2, DK_MODULUS / 2 + 1, UINT32_MAX};
    const int sizes[] = {63, 64, 2047, 2048, 4095, -4095, -64};
    const dk_conv conv = dk_conv_dense(2 * DK_SLICE_TERMS, 1);
    uint64_t seed = 6;
    for (size_t v = 0; v < DK_COUNT(values); v++) {
        DK_AUTO_FREE uint32_t *input = new_copies(values[v], dk_conv_inputs(&conv));
        for (size_t s = 0; s < DK_COUNT(sizes); s++) {
            DK_AUTO_FREE int16_t *weights = new_weights(&seed, &conv, sizes[s], sizes[s]);
            require(check_halves(&conv, weights, input, 1));
        }
        /* Each step of the first slice is as large as a run may be, and then one is larger. */
        for (int sign = -1; sign <= 1; sign += 2) {
            DK_AUTO_FREE int16_t *weights = new_weights(&seed, &conv, 0, 0);
            for (size_t i = 0; i < DK_SLICE_TERMS; i += DK_STEP_TERMS)
                weights[i] = weights[i + 1] = (int16_t)(sign * INT16_MAX);
            require(check_halves(&conv, weights, input, 1));
            weights[2] = (int16_t)sign;
            require(!check_halves(&conv, weights, input, 1));
            check_exact(NULL, &conv, DK_NUMBERS_MODULAR, weights, input, 1);
        }
    }
}

static void a_matrix_is_held_once_in_16_bits(void **state) {
    (void)state;
    uint64_t seed = 7;
    const dk_conv conv = dk_conv_dense(DK_SLICE_TERMS, 64);
    DK_AUTO_FREE int16_t *weights = new_weights(&seed, &conv, -1700, 1700);
    dk_product *product = NULL;
    assert_ok(dk_product_new(&conv, DK_NUMBERS_MODULAR, weights, &product));
    require((double)dk_product_bytes(product) < 2.02 * (double)dk_conv_weights(&conv));
    dk_product_free(product);
}

static void need_int8(void) {
#ifndef __x86_64__
    skip_for("x86-64", "int8 products are used only there");
#endif
}

/* Residues within 64 of zero cannot saturate, so this runs without VNNI too. */
static bool check_int8(const dk_conv *conv, int least, int most, const uint32_t *input,
                       size_t items) {
    uint64_t seed = 3;
    DK_AUTO_FREE int16_t *weights = new_weights(&seed, conv, least, most);
    DK_AUTO_FREE uint32_t *shared = new_array(dk_conv_weights(conv), sizeof *shared);
    for (size_t i = 0; i < dk_conv_weights(conv); i++) {
        shared[i] = 0;
        for (size_t f = 0; f < DK_FACTORS; f++) {
            const uint64_t modulus = (uint64_t)dk_factors[f].modulus;
            const uint64_t residue = modulus + (uint64_t)seeded_int(&seed, least, most);
            const uint64_t unit = DK_MODULUS / modulus * (uint64_t)dk_factors[f].inverse;
            shared[i] = (uint32_t)((shared[i] + residue * unit) % DK_MODULUS);
        }
    }
    return check_exact(&dk_method_int8, conv, DK_NUMBERS_MODULAR, weights, input, items) &&
           check_exact(&dk_method_int8, conv, DK_NUMBERS_SHARED, shared, input, items);
}

static void int8_matches_the_reference(void **state) {
    (void)state;
    need_int8();
    uint64_t seed = 4;
    int taken = 0;
    for (size_t i = 0; i < conv_case_count + RANDOM_CASES; i++) {
        const dk_conv conv = i < conv_case_count ? conv_cases[i].conv : random_conv(&seed);
        DK_AUTO_FREE uint32_t *input = new_words(&seed, 2 * dk_conv_inputs(&conv));
        taken += conv.in_c >= 16 && check_int8(&conv, -64, 64, input, 2);
    }
    require(taken >= 10);
}

static void int8_cuts_sums_that_a_float_would_round(void **state) {
    (void)state;
    need_int8();
    const dk_conv convs[] = {dk_conv_dense(70001, 2), square_conv(3, 3, 1, 515, 3, 1)};
    for (size_t i = 0; i < DK_COUNT(convs); i++) {
        DK_AUTO_FREE uint32_t *input = new_copies(TOP_RESIDUES, dk_conv_inputs(&convs[i]));
        require(check_int8(&convs[i], 61, 64, input, 1));
        require(check_int8(&convs[i], -64, -61, input, 1));
    }
}

static void the_probe_passes_only_exact_products(void **state) {
    (void)state;
#if defined(__x86_64__)
    require(dk_int8_passes_probe(64));
    if (!dk_onednn_has_vnni())
        require(!dk_int8_passes_probe(DK_LARGEST_RESIDUE / 2));
#endif
    assert_string_equal(dk_product_modular_method(), dk_onednn_has_vnni() ? "int8" : "int16");
}

enum { CALLERS = 3, MOST_ITEMS = 12 };

typedef struct caller {
    pthread_t thread;
    dk_product *product;
    const float *input;
    float *output;
    dk_status status;
} caller;

/* More sizes than a product keeps plans for. */
static void *call_with_every_size(void *argument) {
    caller *self = argument;
    dk_workspace *workspace = NULL;
    self->status = dk_workspace_new(1, &workspace);
    for (size_t items = 0; self->status == DK_OK && items <= MOST_ITEMS; items++)
        self->status = dk_product_run(self->product, workspace, self->input, items, self->output);
    dk_workspace_free(workspace);
    return NULL;
}

static void threads_share_a_product(void **state) {
    (void)state;
    uint64_t seed = 5;
    const dk_conv conv = square_conv(6, 3, 1, 16, 16, 1);
    const size_t inputs = dk_conv_inputs(&conv), outputs = dk_conv_outputs(&conv);
    DK_AUTO_FREE float *weights = new_floats(&seed, dk_conv_weights(&conv));
    DK_AUTO_FREE float *input = new_floats(&seed, MOST_ITEMS * inputs);
    DK_AUTO_FREE float *got = new_array(CALLERS * MOST_ITEMS * outputs, sizeof *got);
    DK_AUTO_FREE double *wanted = new_array(MOST_ITEMS * outputs, sizeof *wanted);
    for (size_t i = 0; i < MOST_ITEMS; i++)
        reference_conv_float(&conv, weights, input + i * inputs, wanted + i * outputs);
    dk_product *product = NULL;
    assert_ok(dk_product_new(&conv, DK_NUMBERS_FLOAT, weights, &product));
    caller callers[CALLERS];
    for (size_t i = 0; i < CALLERS; i++) {
        callers[i] =
            (caller){.product = product, .input = input, .output = got + i * MOST_ITEMS * outputs};
        require(pthread_create(&callers[i].thread, NULL, call_with_every_size, &callers[i]) == 0);
    }
    for (size_t i = 0; i < CALLERS; i++) {
        require(pthread_join(callers[i].thread, NULL) == 0);
        assert_ok(callers[i].status);
        expect_sums(&conv, callers[i].output, wanted, MOST_ITEMS * outputs, dk_conv_terms(&conv));
    }
    dk_product_free(product);
}

static void a_workspace_needs_a_thread(void **state) {
    (void)state;
    dk_workspace *workspace = NULL;
    assert_fails(dk_workspace_new(0, &workspace), DK_ERR_USAGE, "at least 1");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(awkward_layers_match_the_reference),
        cmocka_unit_test(random_layers_match_the_reference),
        cmocka_unit_test(long_sums_and_many_items_are_cut_up_correctly),
        cmocka_unit_test(worst_case_operands_do_not_overflow),
        cmocka_unit_test(halves_match_the_reference_around_every_block_size),
        cmocka_unit_test(halves_carry_before_a_sum_can_overflow),
        cmocka_unit_test(a_matrix_is_held_once_in_16_bits),
        cmocka_unit_test(int8_matches_the_reference),
        cmocka_unit_test(int8_cuts_sums_that_a_float_would_round),
        cmocka_unit_test(the_probe_passes_only_exact_products),
        cmocka_unit_test(threads_share_a_product),
        cmocka_unit_test(a_workspace_needs_a_thread),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
