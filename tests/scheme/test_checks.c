/* Dishonest workers are caught, and honest ones are never accused. */
#include <math.h>

#include "rig.h"

static const dk_policy checked[] = {
    {.scheme = &dk_scheme_exact, .verify = DK_VERIFY_FREIVALDS, .k = 3, .collusion = 1},
    {.scheme = &dk_scheme_exact, .verify = DK_VERIFY_FREIVALDS, .k = 2, .collusion = 3},
    {.scheme = &dk_scheme_exact, .verify = DK_VERIFY_REDUNDANCY, .k = 2, .collusion = 2},
    {.scheme = &dk_scheme_slalom, .verify = DK_VERIFY_FREIVALDS, .k = 1, .collusion = 1},
};

static uint32_t plus(uint32_t residue, uint32_t amount) {
    return (uint32_t)(((uint64_t)residue + amount) % DK_MODULUS);
}

static void any_change_of_any_element_is_caught(void **state) {
    (void)state;
    /* A multiple of three of P's factors, or of 2^31, is the hardest for a modular check to see. */
    const uint32_t changes[] = {1, DK_MODULUS - 1, DK_MODULUS / 233, 1U << 31};
    for (size_t p = 0; p < DK_COUNT(checked); p++) {
        rig *r = rig_loaded(checked[p], square_conv(3, 3, 1, 2, 17, 1), p);
        require(rig_run(r, r->policy.k));
        for (size_t i = 0; i < r->shares * r->out; i++) {
            const uint32_t right = r->replies[i];
            for (size_t c = 0; c < DK_COUNT(changes); c++) {
                r->replies[i] = plus(right, changes[c]);
                require(!rig_unblind(r));
            }
            r->replies[i] = right;
        }
        require(rig_unblind(r));
        rig_free(r);
    }
}

static void a_change_is_caught_in_every_geometry(void **state) {
    (void)state;
    uint64_t seed = 1;
    for (size_t c = 0; c < conv_case_count; c++) {
        if (dk_conv_multiplies(&conv_cases[c].conv) > 2e5)
            continue;
        rig *r = rig_loaded(checked[0], conv_cases[c].conv, c);
        require(rig_run(r, 1));
        const size_t last = r->shares * r->out - 1;
        const size_t places[] = {0, last, seeded_next(&seed) % last};
        for (size_t i = 0; i < DK_COUNT(places); i++) {
            r->replies[places[i]] = plus(r->replies[places[i]], 1);
            require(!rig_unblind(r));
            r->replies[places[i]] = plus(r->replies[places[i]], DK_MODULUS - 1);
        }
        rig_free(r);
    }
}

/* These would cancel if two positions shared a challenge. */
static void try_opposite_changes(dk_conv conv) {
    rig *r = rig_loaded(checked[0], conv, 0);
    require(rig_run(r, r->policy.k));
    for (size_t i = 0; i < r->shares * r->out; i++)
        for (size_t j = 0; j < i; j++) {
            const uint32_t kept[] = {r->replies[i], r->replies[j]};
            r->replies[i] = plus(kept[0], 1);
            r->replies[j] = plus(kept[1], DK_MODULUS - 1);
            require(!rig_unblind(r));
            r->replies[i] = kept[0];
            r->replies[j] = kept[1];
        }
    rig_free(r);
}

static void opposite_changes_do_not_cancel(void **state) {
    (void)state;
    try_opposite_changes(square_conv(2, 1, 1, 2, 3, 1));
    /* Whole blocks of channels, for which a row of a matrix has a pass of its own. */
    try_opposite_changes(dk_conv_dense(48, 32));
    /* Wide enough for spans of four columns. */
    dk_conv strip = square_conv(40, 3, 1, 2, 1, 1);
    strip.window.in_h = strip.window.out_h = 1;
    try_opposite_changes(strip);
}

static void wide_rows_are_checked_at_every_column(void **state) {
    (void)state;
    const int widths[] = {16, 17, 21, 40, 150, 152, 304};
    for (size_t i = 0; i < 4 * DK_COUNT(widths); i++) {
        dk_conv conv =
            square_conv(widths[i / 4], i & 1 ? 3 : 5, i & 2 ? 2 : 1, i & 1 ? 16 : 3, 1, 1);
        conv.window.in_h = conv.window.out_h = 1;
        rig *r = rig_loaded(checked[0], conv, i);
        require(rig_run(r, r->policy.k));
        for (size_t x = 0; x < r->out; x++) {
            uint32_t *word = &r->replies[x % r->shares * r->out + x];
            *word = plus(*word, 1U << 31);
            require(!rig_unblind(r));
            *word = plus(*word, DK_MODULUS - (1U << 31));
        }
        require(rig_unblind(r));
        rig_free(r);
    }
}

/* If P + v sometimes failed where v passes, a worker could learn from which it was. */
static void a_word_past_the_modulus_counts_as_its_residue(void **state) {
    (void)state;
    for (size_t p = 0; p < DK_COUNT(checked); p++) {
        rig *r = rig_loaded(checked[p], dk_conv_dense(5, 99), p);
        require(rig_run(r, r->policy.k));
        const double error = rig_error(r);
        size_t raised = 0;
        for (size_t i = 0; i < r->shares * r->out; i++)
            if (r->replies[i] <= UINT32_MAX - DK_MODULUS) {
                r->replies[i] += DK_MODULUS;
                raised++;
            }
        require(raised > 0 && rig_unblind(r) && rig_error(r) == error);
        r->replies[7] = UINT32_MAX;
        require(!rig_unblind(r));
        r->replies[7] = DK_MODULUS;
        require(!rig_unblind(r));
        rig_free(r);
    }
}

static void other_weights_pass_redundancy_but_not_freivalds(void **state) {
    (void)state;
    for (const dk_scheme *scheme = &dk_scheme_exact; scheme;
         scheme = scheme == &dk_scheme_exact ? &dk_scheme_gaussian : NULL)
        for (dk_verify verify = 0; dk_verify_names[verify]; verify++) {
            rig *r = rig_loaded(policy_of(scheme, verify, 3, 1), square_conv(8, 3, 1, 2, 4, 1), 0);
            for (size_t i = 0; scheme == &dk_scheme_gaussian && i < dk_conv_terms(&r->conv); i++)
                ((float *)r->worker_weights)[i] *= -1;
            if (scheme == &dk_scheme_exact)
                *(int16_t *)r->worker_weights ^= 1;
            require(rig_run(r, 3) == (verify != DK_VERIFY_FREIVALDS));
            rig_free(r);
        }
}

static void a_replayed_reply_is_caught(void **state) {
    (void)state;
    for (size_t p = 0; p <= DK_COUNT(checked); p++) {
        rig *r = rig_loaded(p < DK_COUNT(checked)
                                ? checked[p]
                                : policy_of(&dk_scheme_gaussian, DK_VERIFY_FREIVALDS, 2, 1),
                            dk_conv_dense(8, 8), p);
        uint32_t old[8];
        require(rig_run(r, r->policy.k));
        memcpy(old, r->replies, sizeof old);
        require(rig_run(r, r->policy.k));
        memcpy(r->replies, old, sizeof old);
        require(!rig_unblind(r));
        rig_free(r);
    }
}

static void floats_past_the_tolerance_are_caught(void **state) {
    (void)state;
    const dk_policy policies[] = {policy_of(&dk_scheme_gaussian, DK_VERIFY_FREIVALDS, 3, 1),
                                  policy_of(&dk_scheme_gaussian, DK_VERIFY_REDUNDANCY, 3, 2),
                                  policy_of(&dk_scheme_open, DK_VERIFY_FREIVALDS, 1, 1)};
    for (size_t p = 0; p < DK_COUNT(policies); p++) {
        rig *r = rig_loaded(policies[p], square_conv(3, 3, 1, 2, 5, 1), p);
        require(rig_run(r, r->policy.k));
        /* No entry of the mixing matrix is below 1 / sqrt(10 shares). */
        const dk_tolerance allowed = dk_float_check_tolerance(r->layer.float_check);
        const double limit = p == 1 ? allowed.element : allowed.pixel;
        const float changes[] = {(float)(2 * limit * sqrt(10.0 * (double)r->shares)), NAN, INFINITY,
                                 -3e38F};
        float *replies = (float *)r->replies;
        for (size_t i = 0; i < r->shares * r->out; i++) {
            const float right = replies[i];
            for (size_t c = 0; c < DK_COUNT(changes); c++) {
                replies[i] = right + changes[c];
                require(!rig_unblind(r));
            }
            replies[i] = right + (float)(limit / 100);
            require(rig_unblind(r));
            replies[i] = right;
        }
        rig_free(r);
    }
}

static void a_small_change_of_every_pixel_is_caught(void **state) {
    (void)state;
    rig *r = rig_loaded(policy_of(&dk_scheme_gaussian, DK_VERIFY_FREIVALDS, 1, 1),
                        square_conv(40, 1, 1, 4, 1, 1), 0);
    require(rig_run(r, 1));
    /* Below the tolerance of a pixel even at the largest factor. */
    const double change = 0.3 * dk_float_check_tolerance(r->layer.float_check).pixel;
    float *reply = (float *)r->replies;
    reply[0] += (float)(change / r->round.mixing[0]);
    require(rig_unblind(r));
    for (size_t i = 1; i < r->out; i++)
        reply[i] += (float)(change / r->round.mixing[0]);
    require(!rig_unblind(r));
    rig_free(r);
}

/* Seeded, all equal, all positive, or one large value first, after which the rest round worst. */
static void shape_values(float *values, size_t count, size_t period, int kind) {
    for (size_t i = 0; i < count; i++)
        values[i] = kind == 1   ? 0.3F
                    : kind == 2 ? fabsf(values[i])
                    : kind == 3 ? (i % period ? 1e-4F * fabsf(values[i]) : 1)
                                : values[i];
}

static void honest_floats_raise_no_alarm(void **state) {
    (void)state;
    const double sigmas[] = {1e-6, 1, 50, 3e4, 1e8};
    const double mus[] = {0, 0, 4e3, -1e4, 1e7};
    for (uint64_t trial = 0; trial < 1500; trial++) {
        uint64_t seed = trial;
        dk_policy policy = policy_of(&dk_scheme_gaussian, (dk_verify)seeded_int(&seed, 0, 1),
                                     (size_t)seeded_int(&seed, 1, 4), 1 + trial % 2);
        policy.sigma = sigmas[seeded_int(&seed, 0, 4)];
        policy.mu = mus[seeded_int(&seed, 0, 4)];
        policy.accept_leak = true;
        if (trial % 5 == 0)
            policy = policy_of(&dk_scheme_open, DK_VERIFY_FREIVALDS, 1, 1);
        const int groups = seeded_int(&seed, 1, 3);
        const int out_c = seeded_int(&seed, 1, 5);
        const dk_conv conv =
            trial % 3 ? dk_conv_dense(1 << seeded_int(&seed, 0, 12), out_c)
                      : square_conv(seeded_int(&seed, 1, 6), 3, seeded_int(&seed, 1, 2),
                                    groups * seeded_int(&seed, 1, 4), groups * out_c, groups);
        rig *r = rig_new(policy, conv, trial);
        shape_values(r->weights, dk_conv_weights(&conv), dk_conv_terms(&conv),
                     seeded_int(&seed, 0, 3));
        shape_values(r->inputs, policy.k * r->in, r->in, seeded_int(&seed, 0, 3));
        rig_load(r);
        if (!rig_run(r, policy.k))
            fail_msg("trial %d: sigma %g, mu %g, %zu terms", (int)trial, policy.sigma, policy.mu,
                     dk_conv_terms(&conv));
        rig_free(r);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_change_of_any_element_is_caught),
        cmocka_unit_test(a_change_is_caught_in_every_geometry),
        cmocka_unit_test(opposite_changes_do_not_cancel),
        cmocka_unit_test(wide_rows_are_checked_at_every_column),
        cmocka_unit_test(a_word_past_the_modulus_counts_as_its_residue),
        cmocka_unit_test(other_weights_pass_redundancy_but_not_freivalds),
        cmocka_unit_test(a_replayed_reply_is_caught),
        cmocka_unit_test(floats_past_the_tolerance_are_caught),
        cmocka_unit_test(a_small_change_of_every_pixel_is_caught),
        cmocka_unit_test(honest_floats_raise_no_alarm),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
