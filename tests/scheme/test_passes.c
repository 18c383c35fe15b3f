/* Every build of the passes against plain arithmetic, for rows and channels around each group. */
#include <math.h>

#include "rig.h"
#include "scheme/passes.h"

enum { ROWS = 7, PIXELS = 5, MOST_CHANNELS = 48, SLOTS = 4, ENTRIES = 3 * PIXELS };
enum { LENGTH = PIXELS * MOST_CHANNELS + DK_CHECK_BLOCK, SUMS = SLOTS * DK_CHECKS * MOST_CHANNELS };

typedef struct trial {
    size_t rows, channels;
    uint32_t first_entry[PIXELS + 1], slots[ENTRIES], mask[LENGTH];
    int32_t challenges[ROWS][ENTRIES][DK_CHECKS], integers[ROWS][LENGTH], spare[LENGTH];
    uint32_t from[ROWS][LENGTH], to[ROWS][LENGTH], right[ROWS][LENGTH];
    uint64_t sums[SUMS];
} trial;

static void draw(trial *t, bool masking, uint64_t *seed) {
    for (size_t p = 0; p < PIXELS; p++)
        t->first_entry[p + 1] = t->first_entry[p] + (uint32_t)seeded_int(seed, 0, 3);
    for (size_t e = 0; e < ENTRIES; e++) {
        t->slots[e] = (uint32_t)seeded_int(seed, 0, SLOTS - 1);
        for (size_t i = 0; i < (size_t)ROWS * DK_CHECKS; i++)
            t->challenges[i / DK_CHECKS][e][i % DK_CHECKS] = (int32_t)seeded_word(seed);
    }
    for (size_t i = 0; i < PIXELS * t->channels; i++) {
        /* In unmasking, the mask can be a reply, which a liar need not reduce. */
        const bool wild = !masking && dk_pass_reads_mask_once(t->rows, t->channels);
        t->mask[i] = wild ? seeded_word(seed) : plain_residue(seeded_word(seed));
        for (size_t n = 0; n < t->rows && masking; n++) {
            const float clear =
                (float)seeded_int(seed, -200000, 200000) / (float)(1 + i % 2 * 9999);
            memcpy(&t->from[n][i], &clear, sizeof clear);
            t->integers[n][i] = (int32_t)rintf(clear / 4);
            t->right[n][i] = plain_residue((int64_t)t->integers[n][i] + t->mask[i]);
        }
        for (size_t n = 0; n < t->rows && !masking; n++) {
            const int64_t step = seeded_word(seed);
            t->from[n][i] = n % 2 ? (uint32_t)step : plain_residue(t->mask[i] + step);
            const int64_t rest = plain_residue((int64_t)t->from[n][i] - t->mask[i]);
            t->integers[n][i] = (int32_t)(rest - (2 * rest > DK_MODULUS ? DK_MODULUS : 0));
            t->right[n][i] = (uint32_t)t->integers[n][i];
        }
    }
}

static void check_sums(const trial *t) {
    for (size_t i = 0; i < (size_t)SLOTS * DK_CHECKS * t->channels; i++) {
        const size_t c = i % t->channels, check = i / t->channels % DK_CHECKS;
        const size_t slot = i / t->channels / DK_CHECKS;
        uint64_t right = 0;
        for (size_t p = 0; p < PIXELS; p++)
            for (size_t e = t->first_entry[p]; e < t->first_entry[p + 1]; e++)
                for (size_t n = 0; t->slots[e] == slot && n < t->rows; n++)
                    right += (uint64_t)t->integers[n][p * t->channels + c] *
                             (uint64_t)t->challenges[n][e][check];
        require(t->sums[slot * dk_slot_sums(t->channels) + dk_sum_index(check, c)] == right);
    }
}

static void check_pass(const dk_pass_kernels *kernels, size_t rows, size_t channels, bool masking,
                       bool checked) {
    static trial t;
    t = (trial){.rows = rows, .channels = channels};
    uint64_t seed = rows * 100 + channels;
    draw(&t, masking, &seed);
    dk_pass_row given[ROWS];
    for (size_t n = 0; n < rows; n++)
        given[rows - 1 - n] = (dk_pass_row){n, t.from[n], t.to[n], 0.25F};
    const dk_tally tally = {PIXELS,  channels, checked ? t.first_entry : NULL,
                            t.slots, ENTRIES,  t.challenges[0][0],
                            t.sums,  1,        NULL};
    (masking ? kernels->mask
             : kernels->unmask)(&(dk_pass){given, rows, t.mask, tally, t.spare, NULL, rows % 2});
    assert_memory_equal(t.to, t.right, sizeof t.to);
    if (checked)
        check_sums(&t);
}

static void passes_match_plain_arithmetic(void **state) {
    (void)state;
    const size_t widths[] = {1, 3, 8, 15, 16, 17, 24, 32, 47, 48};
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= DK_ISA_AVX512; isa++) {
        dk_isa_limit(isa);
        for (size_t rows = 0; rows <= ROWS; rows++)
            for (size_t i = 0; i < 4 * DK_COUNT(widths); i++)
                check_pass(DK_SIMD_PICK(dk_pass_kernels), rows, widths[i / 4], i & 1, i & 2);
    }
}

static void check_filters(const dk_pass_kernels *kernels, size_t first, size_t count) {
    uint64_t seed = first * 100 + count;
    const int32_t challenges[DK_CHECKS] = {INT32_MIN, (int32_t)seeded_word(&seed)};
    int16_t weights[MOST_CHANNELS];
    uint64_t sums[SUMS], filters[SUMS] = {0}, right[DK_CHECKS] = {0}, got[DK_CHECKS];
    for (size_t i = 0; i < SUMS; i++)
        sums[i] = seeded_next(&seed);
    for (size_t c = 0; c < count; c++) {
        weights[c] = (int16_t)seeded_int(&seed, INT16_MIN, INT16_MAX);
        for (size_t i = 0; i < DK_CHECKS; i++)
            right[i] += 2 * sums[dk_sum_index(i, first + c)] * (uint64_t)weights[c] *
                        (uint64_t)challenges[i];
    }
    kernels->weigh(weights, challenges, first, count, filters);
    kernels->weigh(weights, challenges, first, count, filters);
    kernels->dot(sums, filters, dk_slot_sums(first + count), got);
    assert_memory_equal(got, right, sizeof right);
}

static void filters_match_plain_arithmetic(void **state) {
    (void)state;
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= DK_ISA_AVX512; isa++) {
        dk_isa_limit(isa);
        for (size_t first = 0; first <= 2 * (size_t)DK_CHECK_BLOCK; first += DK_CHECK_BLOCK / 2)
            for (size_t count = 1; count <= MOST_CHANNELS; count++)
                check_filters(DK_SIMD_PICK(dk_pass_kernels), first, count);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(passes_match_plain_arithmetic),
        cmocka_unit_test(filters_match_plain_arithmetic),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
