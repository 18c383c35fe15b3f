/* The FFT and the samplers of `lattice` against plain arithmetic, on every instruction set. */
#include <math.h>

#include "rig.h"
#include "scheme/lattice/basis.h"
#include "scheme/lattice/sampler.h"

#define WIDE_STRIDE 19

static uint32_t plain_product(const dk_ring *ring, const int32_t *a, const int32_t *s, size_t lane,
                              size_t at) {
    int64_t sum = 0;
    for (size_t j = 0; j < ring->rank; j++, a += ring->degree * DK_BUNDLE, s += ring->degree)
        for (size_t i = 0; i < ring->degree; i++)
            sum += (int64_t)a[i * DK_BUNDLE + lane] *
                   (i <= at ? s[at - i] : -s[at + ring->degree - i]);
    return plain_residue(sum);
}

/* The secret is in a different lane for each term. */
static void transform_all(const dk_fft_kernels *kernels, const dk_ring *ring, const int32_t *a,
                          const int32_t *s, double *bundle, dk_complex *secret, double *work) {
    const dk_fft *fft = dk_fft_of(ring);
    const size_t term = ring->degree * DK_BUNDLE;
    static int32_t spread[DK_FFT_WORK];
    for (size_t j = 0; j < ring->rank; j++) {
        const size_t lane = (j * 5 + 3) % DK_BUNDLE;
        kernels->transform(fft, a + j * term, bundle + j * term);
        for (size_t i = 0; i < ring->degree; i++)
            spread[i * DK_BUNDLE + lane] = s[j * ring->degree + i];
        kernels->transform(fft, spread, work);
        kernels->extract(fft, work, lane, secret + j * fft->points);
    }
}

/* Also with the secret off by a factor that moves the largest possible result by 0.4. All results
 * must still round right, so the FFT's own error is under about 0.1 where they are largest. */
static void check_product(const dk_ring *ring, const int32_t *a, const int32_t *s, size_t lanes) {
    static _Alignas(DK_ALIGNMENT) double bundle[DK_FFT_WORK], work[DK_FFT_WORK];
    static dk_complex secret[DK_MOST_DEGREE / 2];
    static _Alignas(DK_ALIGNMENT) int32_t right[DK_MOST_DEGREE * WIDE_STRIDE],
        got[DK_MOST_DEGREE * WIDE_STRIDE];
    const size_t stride = lanes == DK_BUNDLE ? DK_BUNDLE : WIDE_STRIDE;
    memset(right, 0xA5, sizeof right);
    for (size_t i = 0; i < ring->degree; i++)
        for (size_t lane = 0; lane < lanes; lane++)
            right[i * stride + lane] = dk_centred(plain_product(ring, a, s, lane, i));
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= DK_ISA_AVX512; isa++)
        for (int tilt = -1; tilt <= 1; tilt++) {
            dk_isa_limit(isa);
            const dk_fft_kernels *kernels = DK_SIMD_PICK(dk_fft_kernels);
            transform_all(kernels, ring, a, s, bundle, secret, work);
            const double factor = 1 + tilt * 0.4 / (0x1p31 * (double)dk_ring_dimension(ring));
            for (size_t i = 0; i < dk_ring_dimension(ring) / 2; i++)
                secret[i] = (dk_complex){secret[i].re * factor, secret[i].im * factor};
            memset(got, 0xA5, sizeof got);
            kernels->multiply(dk_fft_of(ring), &(dk_ring_product){bundle, secret, work, got, stride,
                                                                  lanes, tilt > 0, a, 4096});
            assert_memory_equal(got, right, sizeof got);
        }
}

static void products_are_exact(void **state) {
    (void)state;
    static int32_t a[DK_FFT_WORK], s[DK_MOST_DEGREE];
    uint64_t seed = 1;
    for (const dk_ring *ring = dk_rings; ring < dk_rings + DK_RING_COUNT; ring++) {
        for (size_t i = 0; i < dk_bundle_size(ring); i++)
            a[i] = (int32_t)seeded_word(&seed);
        for (size_t i = 0; i < dk_ring_dimension(ring); i++)
            s[i] = seeded_int(&seed, -1, 1);
        check_product(ring, a, s, ring->rank == 3 ? 13 : DK_BUNDLE);
    }
}

/* Both factors have the largest norm, and all their energy at the same frequencies or in step. */
static void products_are_exact_at_the_worst_case(void **state) {
    (void)state;
    static int32_t a[DK_FFT_WORK], s[DK_MOST_DEGREE];
    uint64_t seed = 2;
    for (const dk_ring *ring = dk_rings; ring < dk_rings + DK_RING_COUNT; ring++)
        for (size_t period = 0; period < 4; period++) {
            const size_t n = ring->degree;
            for (size_t i = 0; i < dk_ring_dimension(ring); i++)
                s[i] = period == 3                ? 2 * seeded_int(&seed, 0, 1) - 1
                       : period && i / period % 2 ? -1
                                                  : 1;
            for (size_t i = 0; i < dk_ring_dimension(ring); i++) {
                a[i * DK_BUNDLE] = s[i] > 0 ? INT32_MAX : INT32_MIN;
                a[i * DK_BUNDLE + 1] = s[i / n * n + n - 1 - i % n] > 0 ? INT32_MIN : INT32_MAX;
            }
            check_product(ring, a, s, 2);
        }
}

static void weak_parameters_are_refused(void **state) {
    (void)state;
    for (const dk_ring *ring = dk_rings; ring < dk_rings + DK_RING_COUNT; ring++) {
        assert_true(dk_ring_security_bits(ring, DK_MODULUS, DK_ERROR_DEVIATION) >= 165);
        assert_int_equal(dk_ring_security_bits(ring, DK_MODULUS, 3.1), 0);
        assert_int_equal(dk_ring_security_bits(ring, 0x1p32, DK_ERROR_DEVIATION), 0);
    }
    const dk_ring weak[] = {{1024, 1, {0}}, {256, 5, {0}}, {128, 16, {0}}, {1536, 1, {0}}};
    for (size_t i = 0; i < DK_COUNT(weak); i++)
        assert_int_equal(dk_ring_security_bits(&weak[i], DK_MODULUS, DK_ERROR_DEVIATION), 0);
}

static long double magnitude_probability(int m) {
    const long double twice_variance = 20.48L;
    return (m ? 2 : 1) * expl(-m * m / twice_variance) / sqrtl(twice_variance * M_PIl);
}

/* As far as long double can tell. */
static void thresholds_give_the_discrete_gaussian(void **state) {
    (void)state;
    const long double spare = (32768 - dk_short_thresholds[DK_SHORT_THRESHOLDS - 1]) * 0x1p-15L;
    for (int m = 0; m <= DK_LARGEST_ERROR; m++) {
        const uint64_t end = m < DK_LARGEST_ERROR ? (uint64_t)dk_spare_thresholds[m] : 1ULL << 63;
        long double p = spare * (end - (m ? (uint64_t)dk_spare_thresholds[m - 1] : 0)) * 0x1p-63L;
        if (m < DK_SHORT_THRESHOLDS)
            p += (dk_short_thresholds[m] - (m ? dk_short_thresholds[m - 1] : 0)) * 0x1p-15L;
        const long double right = magnitude_probability(m);
        assert_true(fabsl(p - right) < 0x1p-58L * right + 0x1p-73L);
    }
    long double overflow = 1;
    for (int i = 0; i <= DK_SPARES; i++)
        overflow *= spare * (DK_LINES_PER_QUEUE - i) / (i + 1);
    assert_true(overflow / DK_LINES_PER_QUEUE < 0x1p-66L);
}

static int plain_error(uint16_t word, const uint64_t *spares, size_t *left) {
    int m = 0;
    while (m < DK_SHORT_THRESHOLDS && word >> 1 >= dk_short_thresholds[m])
        m++;
    if (m == DK_SHORT_THRESHOLDS) {
        require(*left > 0);
        const int64_t bits = (int64_t)(spares[(DK_SPARES - (*left)--) * DK_ERROR_LINE] >> 1);
        for (m = 0; m < DK_LARGEST_ERROR && bits >= dk_spare_thresholds[m];)
            m++;
    }
    return word & 1 ? -m : m;
}

/* Every word, and then enough of the rare ones to empty each queue. */
static void samplers_match_plain_ones(void **state) {
    (void)state;
    enum { ALL = 1 << 16, COUNT = ALL + (DK_SPARES - 1) * DK_ERROR_LINE };
    static int16_t words[COUNT], right[COUNT];
    uint64_t spares[DK_SPARES * DK_ERROR_LINE], seed = 3;
    for (size_t i = 0; i < DK_COUNT(spares); i++)
        spares[i] = i % 5 ? 2 * ((uint64_t)dk_spare_thresholds[i % DK_LARGEST_ERROR] - i / 7 % 2)
                          : seeded_next(&seed);
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= DK_ISA_AVX512; isa++) {
        dk_isa_limit(isa);
        const dk_sampler_kernels *kernels = DK_SIMD_PICK(dk_sampler_kernels);
        for (size_t column = 0; column < DK_ERROR_LINE; column++)
            for (size_t i = column, left = DK_SPARES; i < COUNT; i += DK_ERROR_LINE) {
                words[i] = (int16_t)(i < ALL ? i : ALL - 1 - i % 3);
                right[i] = (int16_t)plain_error((uint16_t)words[i], spares + column, &left);
            }
        dk_sampler sampler = {0};
        kernels->fill_queues(spares, &sampler);
        kernels->errors(&sampler, words, ALL / DK_ERROR_LINE + 2);
        kernels->errors(&sampler, words + ALL + (size_t)2 * DK_ERROR_LINE, DK_SPARES - 3);
        assert_memory_equal(words, right, sizeof words);

        const uint64_t third = UINT64_MAX / 3;
        const uint64_t edges[] = {0, third, third + 1, 2 * third, 2 * third + 1, UINT64_MAX};
        int32_t values[DK_COUNT(edges)];
        kernels->ternary(edges, values, DK_COUNT(edges));
        assert_memory_equal(values, ((int32_t[]){-1, -1, 0, 0, 1, 1}), sizeof values);
    }
}

static void assert_count(size_t count, double mean) {
    assert_true(fabs((double)count - mean) < 7 * sqrt(mean) + 7);
}

/* Magnitudes from 14 up come only from spares, so they show that queues are filled again. */
static void draws_have_their_distributions(void **state) {
    (void)state;
    enum { ROW = 5 * 1024, ROWS = 2048 };
    static int16_t errors[ROW];
    static int32_t secret[ROW];
    size_t counts[2 * DK_LARGEST_ERROR + 1] = {0}, signs[3] = {0};
    dk_sampler sampler = {0};
    dk_noise *noise = NULL;
    assert_ok(dk_noise_new(&noise));
    for (size_t row = 0; row < ROWS; row++) {
        assert_ok(dk_draw_errors(&sampler, noise, errors, ROW - 1));
        for (size_t i = 0; i < ROW; i++)
            counts[errors[i] + DK_LARGEST_ERROR]++;
    }
    for (int e = -DK_LARGEST_ERROR; e <= DK_LARGEST_ERROR; e++)
        assert_count(counts[e + DK_LARGEST_ERROR],
                     (double)magnitude_probability(abs(e)) / (e ? 2 : 1) * ROW * ROWS);
    assert_ok(dk_draw_ternary(noise, secret, ROW));
    for (size_t i = 0; i < ROW; i++)
        signs[secret[i] + 1]++;
    for (size_t i = 0; i < 3; i++)
        assert_count(signs[i], ROW / 3.0);
    dk_noise_free(noise);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(products_are_exact),
        cmocka_unit_test(products_are_exact_at_the_worst_case),
        cmocka_unit_test(weak_parameters_are_refused),
        cmocka_unit_test(thresholds_give_the_discrete_gaussian),
        cmocka_unit_test(samplers_match_plain_ones),
        cmocka_unit_test(draws_have_their_distributions),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
