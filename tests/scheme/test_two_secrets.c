/* The codes with two secret operands: hidden weights, and weight gradients.
 *
 * A share is a fixed function of the data plus a linear function of uniform noise. So M shares are
 * uniform whatever the data if their noise parts, which are the shares of zeros, are independent
 * mod each factor of P. */
#include <math.h>

#include "scheme/exact/gradient.h"
#include "scheme/rig.h"

#define LENGTH 48
#define MOST_SHARES 12

typedef uint32_t share_row[LENGTH];

static bool independent_mod(share_row *rows, unsigned members, uint32_t prime) {
    share_row matrix[MOST_SHARES];
    size_t count = 0;
    for (size_t j = 0; j < MOST_SHARES; j++) {
        for (size_t i = 0; members >> j & 1 && i < LENGTH; i++)
            matrix[count][i] = rows[j][i] % prime;
        count += members >> j & 1;
    }
    for (size_t row = 0; row < count; row++) {
        size_t pivot = 0;
        while (pivot < LENGTH && matrix[row][pivot] == 0)
            pivot++;
        if (pivot == LENGTH)
            return false;
        for (size_t below = row + 1; below < count; below++) {
            const uint32_t factor = prime - matrix[below][pivot];
            for (size_t i = 0; i < LENGTH; i++)
                matrix[below][i] =
                    (matrix[below][i] * matrix[row][pivot] + matrix[row][i] * factor) % prime;
        }
    }
    return true;
}

/* Any M are independent, and no more than M are: the test can fail. */
static void expect_threshold(share_row *rows, size_t shares, size_t m) {
    const uint32_t primes[] = {251, 241, 239, 233};
    for (unsigned members = 1; members < 1U << shares; members++) {
        const size_t size = (size_t)__builtin_popcount(members);
        for (size_t i = 0; (size == m || size == m + 1) && i < DK_COUNT(primes); i++)
            assert_int_equal(independent_mod(rows, members, primes[i]), size == m);
    }
}

static void blind_gradient(dk_gradient *gradient, size_t k, size_t m,
                           const dk_gradient_operands *operands, share_row *x, share_row *delta) {
    const dk_policy policy = policy_of(&dk_scheme_exact, DK_VERIFY_FREIVALDS, k, m);
    dk_share_pair pairs[MOST_SHARES];
    for (size_t j = 0; j < MOST_SHARES; j++)
        pairs[j] = (dk_share_pair){x[j], delta[j]};
    dk_noise *noise = NULL;
    assert_ok(dk_noise_new(&noise));
    assert_ok(dk_gradient_blind(gradient, noise, &policy, k, operands, pairs));
    dk_noise_free(noise);
}

static void any_m_gradient_shares_are_uniform(void **state) {
    (void)state;
    static const float zeros[4 * LENGTH];
    const dk_conv conv = dk_conv_dense(LENGTH, LENGTH);
    dk_gradient *gradient = NULL;
    assert_ok(dk_gradient_new(&gradient));
    for (size_t k = 1; k <= 4; k++)
        for (size_t m = 1; m <= 3; m++) {
            share_row x[MOST_SHARES];
            share_row delta[MOST_SHARES];
            const dk_gradient_operands operands = {&conv, zeros, zeros, 1 + k / 2, 0};
            blind_gradient(gradient, k, m, &operands, x, delta);
            expect_threshold(x, k + 2 * m, m);
            expect_threshold(delta, k + 2 * m, m);
            /* The two operands have noise of their own. */
            memcpy(x[MOST_SHARES - 1], delta[0], sizeof(share_row));
            require(independent_mod(x, 1U << (MOST_SHARES - 1) | ((1U << m) - 1), 251));
        }
    dk_gradient_free(gradient);
}

static void the_worst_sum_fits_and_every_change_is_caught(void **state) {
    (void)state;
    enum { K = 2, SHARES = K + 2, WEIGHTS = 4 * 4 };
    dk_conv conv = dk_conv_dense(4, 4);
    conv.window.in_w = conv.window.out_w = LENGTH / 4;
    float values[K * LENGTH];
    for (size_t i = 0; i < DK_COUNT(values); i++)
        values[i] = i % 2 ? 2e17F : -1e-17F;
    dk_gradient *gradient = NULL;
    assert_ok(dk_gradient_new(&gradient));
    share_row x[MOST_SHARES];
    share_row delta[MOST_SHARES];
    blind_gradient(gradient, K, 1, &(dk_gradient_operands){&conv, values, values, K, 1}, x, delta);
    uint32_t replies[SHARES][WEIGHTS];
    const void *const pointers[] = {replies[0], replies[1], replies[2], replies[3]};
    for (size_t j = 0; j < SHARES; j++)
        reference_gradient_modular(&conv, x[j], delta[j], 1, replies[j]);

    bool passed = false;
    float sum[WEIGHTS];
    assert_ok(dk_gradient_unblind(gradient, pointers, SHARES, &passed));
    require(passed);
    dk_gradient_take(gradient, false, sum);
    for (size_t i = 0; i < WEIGHTS; i++)
        require(fabs(sum[i] / (K * LENGTH / 4.0 * values[i / 4] * values[i % 4]) - 1) < 1e-3);

    for (size_t j = 0; j < SHARES; j++)
        for (size_t i = 0; i < WEIGHTS; i++) {
            replies[j][i]++;
            assert_ok(dk_gradient_unblind(gradient, pointers, SHARES, &passed));
            require(!passed);
            replies[j][i]--;
        }
    dk_gradient_free(gradient);
}

static void any_m_shares_of_hidden_weights_and_inputs_are_uniform(void **state) {
    (void)state;
    static const int16_t zeros[LENGTH];
    const size_t domains[MOST_SHARES] = {99, 0, 1, 7, 2, 98, 50, 31, 64, 3, 13, 77};
    for (size_t k = 1; k <= 3; k++)
        for (size_t m = 1; m <= 3; m++) {
            dk_policy policy = policy_of(&dk_scheme_exact, DK_VERIFY_FREIVALDS, k + 1, m);
            policy.hidden_weights = true;
            rig *r = rig_loaded(policy, dk_conv_dense(LENGTH, 1), 1);
            share_row x[MOST_SHARES];
            share_row weights[MOST_SHARES];
            const dk_clear clear = {.values = (const float[LENGTH]){0}};
            dk_round round = {.layer = &r->layer, .clear = &clear, .inputs = 1, .k = k};
            const size_t shares = dk_round_shares(&round);
            for (size_t j = 0; j < shares; j++) {
                round.shares[j] = (dk_share){.request = x[j], .domain = domains[j]};
                assert_ok(
                    dk_share_weights(r->blinder, &r->layer, zeros, k, domains[j], weights[j]));
            }
            assert_ok(dk_blind(r->blinder, &round));
            expect_threshold(x, shares, m);
            expect_threshold(weights, shares, m);

            /* After a fault lowers K, a domain's second share has other noise. */
            assert_ok(
                dk_share_weights(r->blinder, &r->layer, zeros, k + 1, domains[0], weights[m]));
            require(independent_mod(weights, (2U << m) - 1, 251));
            dk_round_release(&round);
            rig_free(r);
        }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_m_gradient_shares_are_uniform),
        cmocka_unit_test(the_worst_sum_fits_and_every_change_is_caught),
        cmocka_unit_test(any_m_shares_of_hidden_weights_and_inputs_are_uniform),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
