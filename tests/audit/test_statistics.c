#include "audit/eigen.h"
#include "audit/scene.h"
#include "audit/statistics.h"
#include "audit/uniformity.h"
#include "base/memory.h"
#include "support/unit.h"

static const dk_layout image = {32, 32, 3, false};

static void quantiles_invert_the_distribution(void **state) {
    (void)state;
    require(fabs(dk_normal_quantile(0.975) - 1.959963985) < 1e-8);
    for (int i = -63; i <= 50; i++)
        require(fabs(dk_normal_quantile(dk_normal_cdf(i / 10.0)) - i / 10.0) < 1e-8);
    /* One step mod P must survive near the middle. */
    const double step = dk_normal_quantile(0.5 + 1.0 / DK_MODULUS) - dk_normal_quantile(0.5);
    require(fabs(step * DK_MODULUS / sqrt(2 * M_PI) - 1) < 0.5);
}

/* With two dimensions the tail is exactly (1 - r^2)^((n - 3) / 2). */
static void chance_is_safe_and_nearly_tight(void **state) {
    (void)state;
    const size_t lengths[] = {12, 100, 2352, 150528};
    for (size_t i = 0; i < DK_COUNT(lengths); i++) {
        const double exact = sqrt(1 - pow(DK_FALSE_ALARM / 40, 2 / ((double)lengths[i] - 3)));
        const double ours = dk_critical_correlation(lengths[i], 2, 40);
        require(ours >= exact && ours < 1.1 * exact);
    }
    require(dk_critical_correlation(2, 1, 1) == 1);
    require(dk_critical_correlation(5, 5, 1) == 1);
}

static void equal_or_broken_values_have_no_correlation(void **state) {
    (void)state;
    require(!dk_standardise((double[]){0.1, 0.1, 0.1}, 3));
    require(!dk_standardise((double[]){1, NAN, 2}, 3));
    require(!dk_standardise((double[]){1, INFINITY, 2}, 3));
    double a[] = {1, 2, 3};
    double b[] = {1e9 + 1, 1e9 + 3, 1e9 + 2};
    require(dk_standardise(a, 3) && dk_standardise(b, 3));
    require(fabs(dk_dot(a, b, 3) - 0.5) < 1e-12);
}

/* The second-difference matrix has eigenvalues 2 + 2 cos(k pi / (n + 1)). */
static void eigenvectors_match_a_known_spectrum(void **state) {
    (void)state;
    enum { N = 7 };
    double given[N * N] = {0};
    double matrix[N * N];
    double vectors[N * N];
    for (int i = 0; i < N * N; i++)
        given[i] = matrix[i] = i / N == i % N ? 2 : -(abs(i / N - i % N) == 1);
    dk_eigen(matrix, N, vectors);
    for (int k = 0; k < N; k++) {
        const double value = 2 + 2 * cos((k + 1) * M_PI / (N + 1));
        require(fabs(matrix[k * N + k] - value) < 1e-12);
        require(fabs(dk_dot(vectors + k * N, vectors + k * N, N) - 1) < 1e-12);
        for (int i = 0; i < N; i++)
            require(fabs(dk_dot(given + i * N, vectors + k * N, N) - value * vectors[k * N + i]) <
                    1e-12);
    }
}

static dk_layer_uniformity judge(const scene *s, size_t times) {
    dk_uniformity *uniformity = NULL;
    assert_ok(dk_uniformity_new(times, s->observation.share_count, &uniformity));
    for (size_t layer = 0; layer < times; layer++)
        assert_ok(dk_uniformity_add(uniformity, layer, &s->observation));
    const dk_layer_uniformity result = dk_uniformity_judge(uniformity, times - 1);
    dk_uniformity_free(uniformity);
    return result;
}

static void sound_noise_passes(void **state) {
    (void)state;
    const dk_layout layouts[] = {image, {1, 1, 1, false}, {1, 1, 7, false}, {64, 64, 8, false}};
    for (uint64_t seed = 0, round = 0; round < 12; round++) {
        scene s = scene_new(&seed, layouts[round % 4], 3, RAMP);
        scene_mask(&s, &seed, 1, 4);
        require(judge(&s, 1).passed);
        scene_mix(&s, &seed, 1, 4, round < 8 ? 1e4 : 1e12, 3e4);
        require(judge(&s, 1).passed);
        require(judge(&s, 1).elements == 4 * dk_layout_elements(&s.observation.layout));
        scene_release(&s);
    }
}

static void each_flaw_trips_its_probe(void **state) {
    (void)state;
    uint64_t seed = 1;
    scene s = scene_new(&seed, image, 3, BLOCKS);
    uint32_t *share = s.shares;
    const size_t length = dk_layout_elements(&image);

    scene_mask(&s, &seed, 1, 4);
    require(judge(&s, 2).strain[DK_PROBE_REPEATS] > 1);
    for (size_t i = 0; i < length; i++)
        share[i] = (uint32_t)seeded_next(&seed) % DK_MODULUS; /* the classic bias */
    require(judge(&s, 1).strain[DK_PROBE_VALUES] > 1);

    scene_mask(&s, &seed, 1, 4);
    for (size_t i = 1; i < length; i += 2)
        share[i] = share[i - 1];
    require(judge(&s, 1).strain[DK_PROBE_NEIGHBOURS] > 1);

    scene_mask(&s, &seed, 1, 2);
    require(!judge(&s, 1).passed);
    scene_mix(&s, &seed, 1, 1, 0, 3e4);
    require(judge(&s, 1).strain[DK_PROBE_REPEATS] > 1);
    scene_mix(&s, &seed, 1, 4, 0, 3e4);
    s.observation.shares[2].deviation *= 2;
    require(judge(&s, 1).strain[DK_PROBE_VALUES] > 1);
    scene_release(&s);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(quantiles_invert_the_distribution),
        cmocka_unit_test(chance_is_safe_and_nearly_tight),
        cmocka_unit_test(equal_or_broken_values_have_no_correlation),
        cmocka_unit_test(eigenvectors_match_a_known_spectrum),
        cmocka_unit_test(sound_noise_passes),
        cmocka_unit_test(each_flaw_trips_its_probe),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
