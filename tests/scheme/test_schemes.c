/* The limits of masks mod P: the most shares, the same bits in every setting, and no overflow.
 * test_descriptors.c has the cases that all schemes share. */
#include <float.h>
#include <math.h>

#include "rig.h"
#include "scheme/rounding.h"

static void the_most_shares(void **state) {
    (void)state;
    const size_t settings[][2] = {{98, 1}, {1, 98}, {50, 49}};
    for (size_t i = 0; i < DK_COUNT(settings); i++) {
        rig *r = rig_loaded(
            policy_of(&dk_scheme_exact, DK_VERIFY_REDUNDANCY, settings[i][0], settings[i][1]),
            dk_conv_dense(19, 5), i);
        require(rig_run(r, r->policy.k) && rig_error(r) < 5e-4);
        require(r->shares == DK_MAX_SHARES);
        rig_free(r);
    }
}

static void modular_results_do_not_depend_on_the_setting(void **state) {
    (void)state;
    const dk_conv conv = square_conv(5, 3, 2, 19, 7, 1);
    rig *first = rig_loaded(policy_of(&dk_scheme_slalom, DK_VERIFY_NONE, 1, 1), conv, 7);
    require(rig_run(first, 1));
    for (size_t i = 0; i < 9; i++) {
        dk_isa_limit((dk_isa)(i % 3));
        rig *r = rig_loaded(policy_of(&dk_scheme_exact, (dk_verify)(i / 3), 1 + i % 4, 1 + i / 2),
                            conv, 7);
        require(rig_run(r, r->policy.k));
        assert_memory_equal(r->results, first->results, r->out * sizeof *r->results);
        rig_free(r);
    }
    rig_free(first);
}

/* Cauchy-Schwarz is tight when the input is a multiple of a weight row. */
static void aligned_inputs_cannot_overflow(void **state) {
    (void)state;
    const int lengths[] = {1, 2, 3, 17, 100, 1000, 4608, 25088};
    const float sizes[] = {1, -1, 1e-13F, 0.99e12F, 1e30F, FLT_MAX, 1e-30F};
    for (size_t i = 0; i < 2 * DK_COUNT(lengths); i++) {
        const size_t terms = (size_t)lengths[i / 2];
        rig *r = rig_new(policy_of(&dk_scheme_exact, DK_VERIFY_FREIVALDS, DK_COUNT(sizes), 1),
                         dk_conv_dense((int)terms, 1), i);
        for (size_t t = 0; t < terms; t++) {
            r->weights[t] = i % 2 ? copysignf(1, r->weights[t]) : r->weights[t];
            for (size_t n = 0; n < DK_COUNT(sizes); n++)
                r->inputs[n * terms + t] = sizes[n] * r->weights[t];
        }
        rig_load(r);
        require(rig_run(r, DK_COUNT(sizes)));
        double energy = 0;
        for (size_t t = 0; t < terms; t++)
            energy += pow(r->weights[t], 2);
        for (size_t n = 0; n < DK_COUNT(sizes); n++)
            require(fabs(r->results[n] / (energy * sizes[n]) - 1) < 5e-3);
        const double integer = r->results[0] * r->round.scales[0] / r->layer.unscale[0];
        require(integer > 0.49 * DK_MODULUS); /* so the case is a worst one */
        rig_free(r);
    }
}

/* Many equal values round the same way, which is the most that rounding can add to a norm. */
static void rounding_keeps_norms_within_bounds(void **state) {
    (void)state;
    enum { MOST = 3000 };
    static float ones[MOST];
    static int16_t rounded[MOST];
    for (size_t t = 0; t < MOST; t++)
        ones[t] = 0.7F;
    for (int terms = 1; terms <= MOST; terms++) {
        const dk_conv conv = dk_conv_dense(terms, 1);
        dk_extent extent = {0};
        dk_blind_kernels_pick()->measure(ones, 1, (size_t)terms, NULL, &extent);
        assert_ok(dk_scale_weights(&(dk_policy){.scheme = &dk_scheme_exact}, &conv, NULL, ones,
                                   (dk_scaled_weights){.weights = rounded}));
        const double input =
            rintf(ones[0] * dk_item_scale(&(dk_policy){.scheme = &dk_scheme_exact}, &conv, extent));
        require(rounded[0] > 0 && 2 * input * rounded[0] * terms < DK_MODULUS);
    }
}

static void flat_images_under_flat_filters_cannot_overflow(void **state) {
    (void)state;
    for (size_t c = 0; c < conv_case_count; c++) {
        if (dk_conv_multiplies(&conv_cases[c].conv) > 1e5)
            continue;
        rig *r =
            rig_new(policy_of(&dk_scheme_exact, DK_VERIFY_FREIVALDS, 1, 1), conv_cases[c].conv, c);
        for (size_t i = 0; i < dk_conv_weights(&r->conv); i++)
            r->weights[i] = 3;
        for (size_t i = 0; i < r->in; i++)
            r->inputs[i] = c % 2 ? -255 : 255;
        rig_load(r);
        require(rig_run(r, 1));
        require(rig_error(r) < 1e-3 * sqrt((double)dk_conv_terms(&r->conv)));
        rig_free(r);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_most_shares),
        cmocka_unit_test(modular_results_do_not_depend_on_the_setting),
        cmocka_unit_test(aligned_inputs_cannot_overflow),
        cmocka_unit_test(rounding_keeps_norms_within_bounds),
        cmocka_unit_test(flat_images_under_flat_filters_cannot_overflow),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
