/* Every build of the kernels against plain arithmetic, at lengths around each vector width. */
#include <math.h>

#include "rig.h"
#include "scheme/exact/gradient_kernels.h"
#include "scheme/gaussian/float_kernels.h"

#define MOST 70

static const dk_blind_kernels *kernels_up_to(dk_isa isa) {
    dk_isa_limit(isa);
    return dk_blind_kernels_pick();
}

static void check_modular(const dk_blind_kernels *kernels, size_t count, uint64_t seed) {
    uint32_t reply[MOST];
    uint32_t mask[MOST];
    struct {
        _Alignas(DK_ALIGNMENT) uint32_t published[MOST];
        uint32_t reduced[MOST], sum[MOST], difference[MOST];
        int32_t total[MOST];
    } got, right;
    memset(&got, 0, sizeof got);
    memset(&right, 0, sizeof right);
    for (size_t i = 0; i < count; i++) {
        reply[i] = seeded_word(&seed);
        right.published[i] = mask[i] = plain_residue(seeded_word(&seed));
        right.reduced[i] = plain_residue(reply[i]);
        right.difference[i] = plain_residue((int64_t)reply[i] - mask[i]);
        const int64_t sum = right.sum[i] = plain_residue((int64_t)reply[i] + mask[i]);
        right.total[i] = (int32_t)(sum - (2 * sum > DK_MODULUS ? DK_MODULUS : 0));
    }
    kernels->publish(mask, got.published, count);
    kernels->reduce(reply, got.reduced, count);
    kernels->add(right.reduced, mask, got.sum, count);
    kernels->subtract(right.reduced, mask, got.difference, count);
    DK_SIMD_PICK(dk_gradient_kernels)
        ->add_replies((const void *[]){reply, mask}, 2, count, got.total);
    assert_memory_equal(&got, &right, sizeof got);
}

static void check_rejection(const dk_blind_kernels *kernels, uint64_t seed) {
    uint32_t words[64];
    uint32_t right[64];
    size_t kept = 0;
    for (size_t i = 0; i < DK_COUNT(words); i++) {
        right[kept] = words[i] = seeded_word(&seed);
        kept += words[i] < DK_MODULUS;
    }
    require(kernels->keep_residues(words, DK_COUNT(words), words) == kept);
    assert_memory_equal(words, right, kept * sizeof *words);
}

static void integer_kernels_match_plain_arithmetic(void **state) {
    (void)state;
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= DK_ISA_AVX512; isa++)
        for (size_t trial = 0; trial < 3 * MOST; trial++) {
            check_modular(kernels_up_to(isa), trial % MOST, trial);
            check_rejection(kernels_up_to(isa), trial);
        }
}

typedef struct float_results {
    dk_extent extent;
    double squares;
    int16_t rounded[MOST];
} float_results;

static void run_floats(const dk_blind_kernels *kernels, const float *values, size_t count,
                       float_results *results) {
    memset(results, 0, sizeof *results);
    kernels->measure(values, 3, count, NULL, &results->extent);
    results->squares = kernels->sum_squares(values, count);
    kernels->round_weights(values, 32000, results->rounded, count);
}

static void float_kernels_give_the_same_bits_everywhere(void **state) {
    (void)state;
    for (size_t count = 1; count <= MOST; count++) {
        uint64_t seed = count;
        float values[3 * MOST];
        double energies[3] = {0};
        float largest = 0;
        for (size_t i = 0; i < 3 * count; i++) {
            values[i] = seeded_float(&seed);
            energies[i / count] += pow(values[i], 2);
            largest = fmaxf(largest, fabsf(values[i]));
        }
        float_results portable;
        run_floats(kernels_up_to(DK_ISA_PORTABLE), values, count, &portable);
        const double energy = fmax(energies[0], fmax(energies[1], energies[2]));
        require(portable.extent.largest == largest);
        require(fabs(portable.extent.pixel_energy / energy - 1) < 1e-6);
        require(fabs(portable.squares / energies[0] - 1) < 1e-12);
        for (size_t i = 0; i < count; i++)
            require(portable.rounded[i] == rint(values[i] * 32000.0));
        for (dk_isa isa = DK_ISA_AVX2; isa <= DK_ISA_AVX512; isa++) {
            float_results other;
            run_floats(kernels_up_to(isa), values, count, &other);
            assert_memory_equal(&other, &portable, sizeof other);
        }
    }
}

static void check_mix(size_t count) {
    const double factors[2][4] = {{0.3, -0.7, 0.5, 0.9}, {-0.2, 0.4, 0.1, 0.6}};
    uint64_t seed = count;
    float inputs[3][2 * MOST], outputs[2][2 * MOST] = {0};
    double noise[2 * MOST];
    for (size_t i = 0; i < count; i++) {
        inputs[0][i] = seeded_float(&seed);
        inputs[1][i] = NAN;
        inputs[2][i] = seeded_float(&seed);
        noise[i] = seeded_float(&seed) * M_PI;
    }
    DK_SIMD_PICK(dk_float_kernels)
        ->mix(&(dk_mix){count,
                        {inputs[0], inputs[1], inputs[2]},
                        {0.1, 0, 3},
                        3,
                        noise,
                        1,
                        factors[0],
                        4,
                        1,
                        {outputs[0], outputs[1]},
                        2});
    for (size_t j = 0; j < 2; j++)
        for (size_t i = 0; i < 2 * (size_t)MOST; i++) {
            const double right = i >= count ? 0
                                            : factors[j][0] * 0.1 * inputs[0][i] +
                                                  factors[j][2] * 3 * inputs[2][i] +
                                                  factors[j][3] * noise[i];
            require(fabs(outputs[j][i] - right) <= 0x1p-24 * fabs(right) + 1e-15 * (i < count));
        }
}

static void mixes_are_rounded_once(void **state) {
    (void)state;
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= DK_ISA_AVX512; isa++) {
        dk_isa_limit(isa);
        for (size_t count = 0; count <= 2 * (size_t)MOST; count++)
            check_mix(count);
    }
}

static void the_polar_method_has_double_precision(void **state) {
    (void)state;
    uint64_t seed = 1;
    double given[1001] = {1 - 0x1p-53, 0x1p-104, M_SQRT1_2, 0.5}, got[DK_COUNT(given)];
    for (size_t i = 4; i < DK_COUNT(given); i++)
        given[i] = pow(((double)(seeded_next(&seed) >> 12) + 0.5) * 0x1p-52, (double)(1 + i % 9));
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= DK_ISA_AVX512; isa++) {
        dk_isa_limit(isa);
        memcpy(got, given, sizeof got);
        DK_SIMD_PICK(dk_float_kernels)->stretch(got, DK_COUNT(got));
        for (size_t i = 0; i < DK_COUNT(given); i++)
            require(fabs(got[i] / sqrt(-2 * log(given[i]) / given[i]) - 1) < 1e-15);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(integer_kernels_match_plain_arithmetic),
        cmocka_unit_test(float_kernels_give_the_same_bits_everywhere),
        cmocka_unit_test(mixes_are_rounded_once),
        cmocka_unit_test(the_polar_method_has_double_precision),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
