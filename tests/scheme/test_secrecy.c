/* What shares and noise look like to those who see them. The noise cannot be seeded, so each
 * threshold is set for a false alarm in less than one run of a billion. */
#include <math.h>
#include <openssl/evp.h>

#include "rig.h"
#include "scheme/gaussian/mixing.h"

#define DEVIATIONS 8

static const uint32_t primes[] = {251, 241, 239, 233};

static bool counts_are_even(const size_t *counts, size_t cells, size_t total) {
    const double expected = (double)total / (double)cells;
    double statistic = 0;
    for (size_t i = 0; i < cells; i++)
        statistic += pow((double)counts[i] - expected, 2) / expected;
    /* Wilson and Hilferty: the cube root of chi-squared is nearly normal. */
    const double variance = 2 / (9.0 * (double)(cells - 1));
    return cbrt(statistic / (double)(cells - 1)) < 1 - variance + DEVIATIONS * sqrt(variance);
}

/* In their leading digit and modulo each factor of P. */
static bool look_uniform(const uint32_t *values, size_t count) {
    size_t counts[DK_COUNT(primes) + 1][256] = {0};
    for (size_t i = 0; i < count; i++) {
        require(values[i] < DK_MODULUS);
        for (size_t p = 0; p < DK_COUNT(primes); p++)
            counts[p][values[i] % primes[p]]++;
        counts[DK_COUNT(primes)][(uint64_t)values[i] * 64 / DK_MODULUS]++;
    }
    bool even = counts_are_even(counts[DK_COUNT(primes)], 64, count);
    for (size_t p = 0; p < DK_COUNT(primes); p++)
        even &= counts_are_even(counts[p], primes[p], count);
    return even;
}

static void residues_have_no_bias(void **state) {
    (void)state;
    enum { COUNT = 200000 };
    static uint32_t values[COUNT];
    dk_noise *noise = NULL;
    assert_ok(dk_noise_new(&noise));
    assert_ok(dk_noise_residues(noise, values, COUNT));
    require(look_uniform(values, COUNT));
    assert_ok(dk_noise_bytes(noise, values, sizeof values));
    for (size_t i = 0; i < COUNT; i++)
        values[i] %= DK_MODULUS;
    require(!look_uniform(values, COUNT)); /* the usual shortcut is seen */
    dk_noise_free(noise);
}

static void residues_are_the_cipher_stream_however_drawn(void **state) {
    (void)state;
    enum { WORDS = 40000, COUNT = 30000 };
    static uint32_t stream[WORDS];
    static uint32_t drawn[COUNT];
    const dk_secret_key key = {{1, 2, 3}};
    const uint8_t counter[16] = {0};
    EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
    int made = 0;
    require(EVP_EncryptInit_ex(cipher, EVP_aes_256_ctr(), NULL, key.bytes, counter) == 1);
    require(EVP_EncryptUpdate(cipher, (uint8_t *)stream, &made, (uint8_t *)stream, sizeof stream));
    EVP_CIPHER_CTX_free(cipher);
    size_t kept = 0;
    for (size_t i = 0; i < WORDS; i++)
        if (stream[i] < DK_MODULUS)
            stream[kept++] = stream[i];
    require(kept >= COUNT);

    for (uint64_t trial = 0; trial < 12; trial++) {
        uint64_t seed = trial;
        dk_isa_limit((dk_isa)(trial % 3));
        dk_noise *noise = NULL;
        assert_ok(dk_noise_new(&noise));
        assert_ok(dk_noise_residues(noise, drawn, 5));
        assert_ok(dk_noise_replay(noise, &key));
        for (size_t done = 0; done < COUNT;) {
            const size_t wanted = (size_t)seeded_int(&seed, 0, 2 << trial);
            assert_ok(dk_noise_residues(noise, drawn + done, DK_MIN(wanted, COUNT - done)));
            done += wanted;
        }
        assert_memory_equal(drawn, stream, sizeof drawn);
        dk_noise_free(noise);
    }
}

static void normal_noise_is_normal(void **state) {
    (void)state;
    enum { COUNT = 100001, CELLS = 50 };
    static double values[COUNT];
    size_t counts[CELLS] = {0};
    double neighbours = 0;
    dk_noise *noise = NULL;
    assert_ok(dk_noise_new(&noise));
    assert_ok(dk_noise_normal(noise, 4e3, 3e4, values, COUNT));
    for (size_t i = 0; i < COUNT; i++) {
        values[i] = (values[i] - 4e3) / 3e4;
        counts[(size_t)(CELLS * erfc(values[i] / sqrt(2)) / 2)]++;
        neighbours += i ? values[i] * values[i - 1] : 0;
    }
    require(counts_are_even(counts, CELLS, COUNT));
    require(fabs(neighbours) < DEVIATIONS * sqrt(COUNT));
    dk_noise_free(noise);
}

/* Of the chosen shares as rows of a matrix, modulo a prime. */
static size_t rank_of(const rig *r, unsigned members, uint32_t prime) {
    enum { COLUMNS = 24 };
    uint32_t rows[16][COLUMNS];
    size_t rank = 0;
    size_t pivots[16];
    for (size_t j = 0; j < r->shares; j++) {
        if (!(members >> j & 1))
            continue;
        uint32_t *row = rows[rank];
        for (size_t c = 0; c < COLUMNS; c++)
            row[c] = r->requests[j * r->in + c] % prime;
        for (size_t i = 0; i < rank; i++) {
            const uint32_t factor = prime - row[pivots[i]];
            for (size_t c = 0; c < COLUMNS; c++)
                row[c] = (row[c] * rows[i][pivots[i]] + factor * rows[i][c]) % prime;
        }
        for (pivots[rank] = 0; pivots[rank] < COLUMNS && row[pivots[rank]] == 0;)
            pivots[rank]++;
        rank += pivots[rank] < COLUMNS;
    }
    return rank;
}

/* For zero inputs the shares are a linear image of the noise. M of them are jointly uniform just
 * when that map has full rank modulo every factor of P, and inputs only shift it. */
static void any_m_shares_are_jointly_uniform(void **state) {
    (void)state;
    for (size_t setting = 0; setting < 32; setting++) {
        const size_t collusion = 1 + setting % 4;
        const size_t inputs = 1 + setting / 4 % 4;
        rig *r = rig_loaded(policy_of(&dk_scheme_exact, (dk_verify)(setting / 16), 4, collusion),
                            square_conv(4, 1, 1, 2, 1, 1), 0);
        memset(r->inputs, 0, 4 * r->in * sizeof *r->inputs);
        rig_blind(r, inputs);
        for (unsigned members = 1; members < 1U << r->shares; members++)
            for (size_t p = 0; p < DK_COUNT(primes); p++)
                require(rank_of(r, members, primes[p]) ==
                        DK_MIN((size_t)__builtin_popcount(members), collusion));
        rig_free(r);
    }
}

static void shares_of_real_inputs_look_uniform(void **state) {
    (void)state;
    const dk_policy policies[] = {policy_of(&dk_scheme_exact, DK_VERIFY_REDUNDANCY, 2, 1),
                                  policy_of(&dk_scheme_exact, DK_VERIFY_REDUNDANCY, 2, 2),
                                  policy_of(&dk_scheme_slalom, DK_VERIFY_NONE, 1, 1)};
    for (size_t p = 0; p < DK_COUNT(policies); p++) {
        rig *r = rig_loaded(policies[p], square_conv(64, 1, 1, 3, 1, 1), p);
        DK_AUTO_FREE uint32_t *difference = dk_alloc(r->in, sizeof *difference);
        require(difference);
        rig_blind(r, r->policy.k);
        for (size_t i = 0; i < r->shares; i++) {
            require(look_uniform(r->requests + i * r->in, r->in));
            for (size_t j = 0; j < i; j++) {
                dk_blind_kernels_pick()->subtract(r->requests + i * r->in, r->requests + j * r->in,
                                                  difference, r->in);
                require(look_uniform(difference, r->in) == (r->policy.collusion > 1));
            }
        }
        rig_free(r);
    }
}

static int compare_words(const void *a, const void *b) {
    return memcmp(a, b, 2 * sizeof(uint32_t));
}

/* No two neighbouring words come again: in another row, round, blinder or stock of pads. */
static void noise_is_never_used_twice(void **state) {
    (void)state;
    enum { RIGS = 4, ROUNDS = 40, WORDS = 75 };
    static uint32_t pairs[RIGS * ROUNDS * (WORDS - 1)][2];
    size_t count = 0;
    for (size_t i = 0; i < RIGS; i++) {
        rig *r = rig_loaded(policy_of(i % 2 ? &dk_scheme_slalom : &dk_scheme_exact, 0, 1, 1),
                            square_conv(5, 1, 1, 3, 1, 1), 0);
        memset(r->inputs, 0, WORDS * sizeof *r->inputs);
        if (r->layer.state)
            assert_ok(dk_pads_stock(r->layer.state, ROUNDS / 2));
        for (size_t round = 0; round < ROUNDS; round++) {
            /* As a retry would, if it forgot to end the round. */
            if (round % 2)
                assert_ok(dk_blind(r->blinder, &r->round));
            else
                rig_blind(r, 1);
            for (size_t at = 0; at + 1 < WORDS; at++)
                memcpy(pairs[count++], r->requests + at, sizeof pairs[0]);
        }
        rig_free(r);
    }
    qsort(pairs, count, sizeof pairs[0], compare_words);
    for (size_t i = 1; i < count; i++)
        require(compare_words(pairs[i - 1], pairs[i]) != 0);
}

static void mixing_matrices_are_orthogonal_even_and_fresh(void **state) {
    (void)state;
    static double matrix[DK_MAX_SHARES * DK_MAX_SHARES];
    dk_noise *noise = NULL;
    assert_ok(dk_noise_new(&noise));
    for (size_t trial = 0; trial < 3 * (DK_MAX_SHARES - 1); trial++) {
        const size_t size = 2 + trial % (trial < DK_MAX_SHARES - 1 ? DK_MAX_SHARES : 12);
        const double before = matrix[0];
        assert_ok(dk_mixing_draw(noise, size, matrix));
        require(matrix[0] != before);
        double least = 1;
        double most = 0;
        for (size_t i = 0; i < size * size; i++) {
            double product = 0;
            for (size_t c = 0; c < size; c++)
                product += matrix[i / size * size + c] * matrix[i % size * size + c];
            require(fabs(product - (i / size == i % size)) < 1e-13);
            least = fmin(least, pow(matrix[i], 2));
            most = fmax(most, pow(matrix[i], 2));
        }
        require(most <= 10 * least);
    }
    dk_noise_free(noise);
}

/* Two shares tell of one input x, uniform in {-1, 1}, at most half of |N^-1 a|^2 / sigma^2. */
static void the_leakage_bound_covers_the_worst_coalition(void **state) {
    (void)state;
    rig *r = rig_loaded(policy_of(&dk_scheme_gaussian, DK_VERIFY_REDUNDANCY, 1, 2),
                        dk_conv_dense(1, 1), 0);
    for (int trial = 0; trial < 100; trial++) {
        rig_blind(r, 1);
        double worst = 0;
        for (size_t i = 0; i < r->shares; i++)
            for (size_t j = 0; j < i; j++) {
                const double *a = r->round.mixing + i * r->shares;
                const double *b = r->round.mixing + j * r->shares;
                const double length = hypot(a[0] * b[2] - b[0] * a[2], a[1] * b[0] - b[1] * a[0]);
                worst = fmax(worst, pow(length / (a[1] * b[2] - a[2] * b[1]) / r->policy.sigma, 2));
            }
        require(fabs(r->round.leakage / worst - 1) < 1e-6 && worst <= DK_MOST_LEAKAGE);
    }
    rig_free(r);
}

static void a_gaussian_share_has_the_noise_that_its_bound_assumes(void **state) {
    (void)state;
    dk_policy policy = policy_of(&dk_scheme_gaussian, DK_VERIFY_NONE, 4, 1);
    policy.mu = 1e4;
    rig *r = rig_loaded(policy, square_conv(64, 1, 1, 3, 1, 1), 0);
    for (size_t inputs = 1; inputs <= 4; inputs += 3) {
        rig_blind(r, inputs);
        require(r->round.leakage > 0 && r->round.leakage <= 10 * pow(4 / policy.sigma, 2));
        for (size_t j = 0; j < r->shares; j++) {
            const double weight = r->round.mixing[j * r->shares + inputs];
            double squares = 0;
            for (size_t i = 0; i < r->in; i++)
                squares += pow(((float *)r->requests)[j * r->in + i] / weight - policy.mu, 2);
            require(fabs(sqrt(squares / (double)r->in) / policy.sigma - 1) < 0.06);
        }
    }
    rig_free(r);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(residues_have_no_bias),
        cmocka_unit_test(residues_are_the_cipher_stream_however_drawn),
        cmocka_unit_test(normal_noise_is_normal),
        cmocka_unit_test(any_m_shares_are_jointly_uniform),
        cmocka_unit_test(shares_of_real_inputs_look_uniform),
        cmocka_unit_test(noise_is_never_used_twice),
        cmocka_unit_test(mixing_matrices_are_orthogonal_even_and_fresh),
        cmocka_unit_test(the_leakage_bound_covers_the_worst_coalition),
        cmocka_unit_test(a_gaussian_share_has_the_noise_that_its_bound_assumes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
