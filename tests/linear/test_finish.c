/* Finished rows and their extents against plain arithmetic, through the cache and past it. */
#include <math.h>

#include "base/memory.h"
#include "linear/finish.h"
#include "support/unit.h"

enum { HEIGHT = 2, WIDTH = 3, MOST_CHANNELS = 96, MOST = HEIGHT * WIDTH * MOST_CHANNELS };

static double plain_activation(dk_activation_kind kind, double x) {
    return kind == DK_ACT_GELU ? x * erfc(-x * M_SQRT1_2) / 2 : fmin(fmax(x, 0), 2);
}

static void check(size_t channels, dk_activation_kind kind, bool streamed, bool adds) {
    static _Alignas(DK_ALIGNMENT) float output[MOST + 1];
    float scale[MOST_CHANNELS], bias[MOST_CHANNELS], balance[MOST_CHANNELS];
    float residual[MOST], row[MOST];
    int32_t product[MOST];
    uint64_t seed = channels;
    const size_t count = channels * HEIGHT * WIDTH;
    for (size_t i = 0; i < count; i++) {
        scale[i % channels] = seeded_float(&seed);
        bias[i % channels] = seeded_float(&seed);
        balance[i % channels] = (float)(1 << i % channels % 3);
        residual[i] = adds ? seeded_float(&seed) : 0;
        product[i] = seeded_int(&seed, -4000, 4000);
    }
    memset(output, 0, sizeof output);
    dk_conv conv = dk_conv_dense(1, (int)channels);
    conv.window.out_h = HEIGHT;
    conv.window.out_w = WIDTH;
    dk_extent extent = {99, 9999};
    const dk_finishing wanted = {.scale = scale,
                                 .bias = bias,
                                 .residual = adds ? residual : NULL,
                                 .activation = {kind, 0, 2},
                                 .output = output,
                                 .streamed = streamed,
                                 .extents = &extent,
                                 .balance = balance};
    const dk_finisher finisher = dk_finisher_make(&conv, &wanted, true, row);
    for (int y = 0; y < HEIGHT; y++)
        dk_finish_row(&finisher, 0, y, product + (size_t)y * WIDTH * channels, 1e-3F);
    double largest = 0, most_energy = 0, energy = 0;
    for (size_t i = 0; i < count; i++) {
        const size_t c = i % channels;
        const double right =
            plain_activation(kind, product[i] * 1e-3 * scale[c] + bias[c] + residual[i]);
        require(fabs(output[i] - right) < 2e-6);
        energy = (c ? energy : 0) + pow(right * balance[c], 2);
        largest = fmax(largest, fabs(right * balance[c]));
        most_energy = fmax(most_energy, energy);
    }
    require(output[count] == 0);
    require(fabs(extent.largest - largest) < 1e-5);
    require(fabs(extent.pixel_energy - most_energy) < 1e-5 * most_energy);
}

static void rows_match_plain_arithmetic(void **state) {
    (void)state;
    const size_t channels[] = {5, 16, 37, MOST_CHANNELS};
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= DK_ISA_AVX512; isa++) {
        dk_isa_limit(isa);
        for (size_t i = 0; i < 8 * DK_COUNT(channels); i++)
            check(channels[i / 8], i & 1 ? DK_ACT_GELU : DK_ACT_CLIP, i & 2, i & 4);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {cmocka_unit_test(rows_match_plain_arithmetic)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
