/* Every build of the strips of `lattice` against plain arithmetic. */
#include <math.h>

#include "rig.h"
#include "scheme/lattice/basis.h"
#include "scheme/lattice/strip.h"

enum { PIXELS = DK_STRIP_PIXELS, MOST = 160, ENTRIES = 3, SLOTS = 4, ERRORS = PIXELS * MOST };

typedef struct trial {
    _Alignas(DK_ALIGNMENT) uint32_t from[PIXELS][MOST], to[PIXELS][MOST];
    int32_t pads[MOST / DK_BUNDLE][PIXELS][DK_BUNDLE];
    int32_t challenges[PIXELS][ENTRIES][DK_CHECKS], integers[PIXELS][MOST];
    float balance[MOST];
    uint64_t sums[SLOTS * DK_CHECKS * MOST];
    dk_strip strip;
} trial;

static const uint32_t slots[ENTRIES] = {2, 0, 3};

static int32_t *pad_of(trial *t, size_t p, size_t c) {
    return &t->pads[c / DK_BUNDLE][p][c % DK_BUNDLE];
}

static void begin(trial *t, size_t count, size_t channels, size_t entries, uint64_t *seed) {
    *t = (trial){.strip = {.count = count,
                           .channels = channels,
                           .bundle_stride = (size_t)PIXELS * DK_BUNDLE,
                           .cell_stride = count % 2 * DK_BUNDLE,
                           .entries = entries,
                           .slots = slots,
                           .sums = t->sums}};
    for (size_t p = 0; p < count; p++) {
        t->strip.pixels[p] = (dk_strip_pixel){t->from[p], t->to[p], pad_of(t, p, 0),
                                              entries ? t->challenges[p][0] : NULL, 1 + (float)p};
        for (size_t i = 0; i < (size_t)ENTRIES * DK_CHECKS; i++)
            t->challenges[p][i / DK_CHECKS][i % DK_CHECKS] = (int32_t)seeded_word(seed);
        /* A third are at the ends of their range. */
        for (size_t c = 0; c < channels; c++)
            *pad_of(t, p, c) = c % 3 ? dk_centred(plain_residue(seeded_word(seed)))
                                     : (c % 2 ? 1 : -1) * (int32_t)(DK_MODULUS / 2);
    }
}

static void check_rest(const trial *t) {
    const dk_strip *strip = &t->strip;
    for (size_t e = 0; e < strip->entries; e++)
        for (size_t i = 0; i < strip->channels * DK_CHECKS; i++) {
            const size_t c = i / DK_CHECKS, check = i % DK_CHECKS;
            uint64_t right = 0;
            for (size_t p = 0; p < strip->count; p++)
                right += (uint64_t)t->integers[p][c] * (uint64_t)t->challenges[p][e][check];
            require(t->sums[slots[e] * dk_slot_sums(strip->channels) + dk_sum_index(check, c)] ==
                    right);
        }
    for (size_t p = 0; p < PIXELS; p++)
        for (size_t c = p < strip->count ? strip->channels : 0; c < MOST; c++)
            require(t->to[p][c] == 0);
}

/* Each error is its own index, so a share tells which one it took. */
static void check_mask(const dk_strip_kernels *kernels, size_t count, size_t channels) {
    static trial t;
    static int16_t errors[ERRORS + DK_CHECK_BLOCK];
    bool spent[ERRORS] = {false};
    uint64_t seed = count * 1000 + channels;
    begin(&t, count, channels, count % (ENTRIES + 1), &seed);
    t.strip.balance = count % 3 ? t.balance : NULL;
    t.strip.streamed = channels % DK_CHECK_BLOCK == 0;
    for (size_t i = 0; i < count * channels; i++) {
        const size_t p = i / channels, c = i % channels;
        const float clear = (float)seeded_int(&seed, -200000, 200000) / 64;
        memcpy(&t.from[p][c], &clear, sizeof clear);
        t.balance[c] = t.strip.balance ? (float)(1 << c % 3) : 1;
        t.integers[p][c] = (int32_t)rintf(clear * t.balance[c] * t.strip.pixels[p].scale);
        errors[i] = (int16_t)i;
    }
    const size_t cut = channels / 2 / DK_BUNDLE * DK_BUNDLE;
    kernels->mask(&t.strip, 0, cut, errors);
    kernels->mask(&t.strip, cut, channels, errors + count * cut);
    for (size_t i = 0; i < count * channels; i++) {
        const size_t p = i / channels, c = i % channels;
        const uint32_t error =
            plain_residue((int64_t)t.to[p][c] - *pad_of(&t, p, c) - t.integers[p][c]);
        require(t.to[p][c] < DK_MODULUS && error < count * channels && !spent[error]);
        spent[error] = true;
        t.integers[p][c] += (int32_t)error;
    }
    check_rest(&t);
}

/* A liar need not reduce its reply. */
static void check_unmask(const dk_strip_kernels *kernels, size_t count, size_t channels) {
    static trial t;
    uint64_t seed = count * 1000 + channels;
    begin(&t, count, channels, count != 2, &seed);
    for (size_t i = 0; i < count * channels; i++) {
        const size_t p = i / channels, c = i % channels;
        const int64_t pad = *pad_of(&t, p, c), edge = DK_MODULUS / 2 + seeded_int(&seed, 0, 1);
        t.from[p][c] = i % 5 == 0   ? plain_residue(pad + edge)
                       : i % 5 == 1 ? DK_MODULUS - (uint32_t)seeded_int(&seed, 0, 1)
                                    : seeded_word(&seed);
        t.integers[p][c] = dk_centred(plain_residue(t.from[p][c] - pad));
    }
    kernels->unmask(&t.strip);
    assert_memory_equal(t.to, t.integers, sizeof t.to);
    check_rest(&t);
}

static void strips_match_plain_arithmetic(void **state) {
    (void)state;
    const size_t counts[] = {1, 2, 7, PIXELS}, channels[] = {1, 3, 15, 16, 17, 64, 80, 149, MOST};
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= DK_ISA_AVX512; isa++) {
        dk_isa_limit(isa);
        for (size_t n = 0; n < DK_COUNT(counts); n++)
            for (size_t c = 0; c < DK_COUNT(channels); c++) {
                check_mask(DK_SIMD_PICK(dk_strip_kernels), counts[n], channels[c]);
                check_unmask(DK_SIMD_PICK(dk_strip_kernels), counts[n], channels[c]);
            }
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {cmocka_unit_test(strips_match_plain_arithmetic)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
