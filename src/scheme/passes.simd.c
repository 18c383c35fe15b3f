#include "scheme/passes.h"

#include "base/memory.h"
#include "base/phase.h"
#include "scheme/measure.h"
#include "scheme/tally.h"

/* A sum of 64-bit products. Without such a multiplication, the two cross terms of each are summed
 * apart, since they count only in their low words. */
typedef struct wide_sum {
    vu64 low;
    vu32 cross;
} wide_sum;

DK_INLINE void add_product(wide_sum *sum, vu64 a, const uint64_t *factors) {
    const vu32 b = vu32_load(factors, DK_LANES);
#ifdef DK_BUILD_AVX512
    sum->low += a * (vu64)b;
#else
    sum->low += multiply_unsigned(a, (vu64)b);
    sum->cross += (vu32)a * swap_words(b);
#endif
}

DK_INLINE uint64_t total_of(wide_sum sum) {
    return sum_wide_lanes(sum.low + ((vu64)(sum.cross + swap_words(sum.cross)) << 32));
}

/* Masks or unmasks a cache line of each row, and keeps the integers. */
DK_INLINE void sweep_line(const dk_pass_row *rows, size_t count, const uint32_t *mask, size_t at,
                          bool masking, bool streamed, const float *balance, size_t ahead,
                          block *integers) {
    block masks;
    vf32 factors[PARTS];
    DK_UNROLL for (size_t part = 0; part < PARTS; part++) {
        const uint32_t *word = mask + at + part * DK_LANES;
        factors[part] = balance ? vf32_load(balance + part * DK_LANES, DK_LANES) : vf32_splat(1);
        masks.parts[part] =
            masking ? lifted(vu32_load(word, DK_LANES)) : least_reply(load_reduced(word, DK_LANES));
    }
    if (!masking)
        dk_fetch_ahead(mask + at);
    DK_UNROLL for (size_t n = 0; n < count; n++) {
        const uint32_t *from = (const uint32_t *)rows[n].from + at;
        uint32_t *to = (uint32_t *)rows[n].to + at;
        dk_fetch(from, ahead);
        if (masking && !streamed)
            dk_fetch_ahead(to);
        DK_UNROLL for (size_t part = 0, i = 0; part < PARTS; part++, i += DK_LANES) {
            const vu32 value = integers[n].parts[part] =
                masking ? (vu32)vf32_round((vf32)vu32_load(from + i, DK_LANES) * factors[part] *
                                           rows[n].scale)
                        : unmasked(load_reduced(from + i, DK_LANES), masks.parts[part]);
            vu32_put(to + i, masking ? reduced(value + masks.parts[part]) : value, streamed);
        }
    }
}

/* Rows of a matrix. Their inputs follow one another, so each fetches one for the next group. */
DK_INLINE void sweep_lone_pixel(const dk_pass *pass, const dk_pass_row *rows, size_t count,
                                bool masking, bool streamed) {
    const size_t channels = pass->tally.channels;
    const size_t ahead = masking ? pass->count * channels * sizeof(float) : DK_FETCH_BYTES;
    const uint32_t *mask = pass->mask;
    const float *balance = masking ? pass->balance : NULL;
    const uint64_t *filters = pass->tally.filters;
    vu64 factors[DK_PASS_GROUP][DK_CHECKS];
    wide_sum totals[DK_CHECKS] = {0};
    DK_UNROLL for (size_t i = 0; i < count * DK_CHECKS; i++) factors[i / DK_CHECKS][i % DK_CHECKS] =
        (vu64)vu32_splat(
            (uint32_t)dk_tally_challenges(&pass->tally, rows[i / DK_CHECKS].input)[i % DK_CHECKS]);
    for (size_t at = 0; at < channels; at += DK_CHECK_BLOCK, filters += dk_slot_sums(1)) {
        block integers[DK_PASS_GROUP];
        sweep_line(rows, count, mask, at, masking, streamed, balance ? balance + at : NULL, ahead,
                   integers);
        DK_UNROLL for (size_t j = 0; j < (size_t)PARTS * DK_CHECKS; j++) {
            const size_t part = j / DK_CHECKS, i = j % DK_CHECKS;
            vu64 even = {0}, odd = {0};
            DK_UNROLL for (size_t n = 0; n < count; n++) {
                even += multiply_signed((vu64)integers[n].parts[part], factors[n][i]);
                odd += multiply_signed((vu64)integers[n].parts[part] >> 32, factors[n][i]);
            }
            add_product(&totals[i], even, filters + dk_sum_index(i, part * DK_LANES));
            add_product(&totals[i], odd, filters + dk_sum_index(i, part * DK_LANES) + ODD);
        }
    }
    for (size_t i = 0; i < DK_CHECKS; i++)
        pass->tally.sums[i] += total_of(totals[i]);
}

DK_INLINE void sweep_group(const dk_pass *pass, const dk_pass_row *given, size_t count,
                           bool masking) {
    const dk_tally tally = pass->tally;
    const uint32_t *mask = pass->mask;
    const float *balance = masking ? pass->balance : NULL;
    const size_t slot_sums = dk_slot_sums(tally.channels);
    volatile sig_atomic_t *phase = &dk_current_phase;
    DK_SETTLE_ADDRESS(phase); /* or each use would call the loader to find it again */
    const sig_atomic_t outer_phase = *phase;
    dk_pass_row rows[DK_PASS_GROUP];
    const int32_t *challenges[DK_PASS_GROUP];
    bool streamed = masking && pass->streamed;
    DK_UNROLL for (size_t n = 0; n < count; n++) {
        rows[n] = given[n];
        streamed &= dk_starts_a_line(rows[n].to);
        challenges[n] = dk_tally_challenges(&tally, rows[n].input);
    }
    if (tally.filters) {
        sweep_lone_pixel(pass, rows, count, masking, streamed);
        return;
    }
    for (size_t p = 0, at = 0; p < tally.pixels; p++) {
        const size_t first = tally.first_entry ? tally.first_entry[p] : 0;
        const size_t entries = tally.first_entry ? tally.first_entry[p + 1] - first : 0;
        const size_t start = at, end = at + tally.channels;
        block integers[DK_PASS_GROUP];
        /* The usual pixel has a loop of its own. */
        for (uint64_t *sums = entries == 1 ? tally.sums + tally.slots[first] * slot_sums : NULL;
             sums && at < end; at += DK_CHECK_BLOCK, sums += dk_slot_sums(1)) {
            sweep_line(rows, count, mask, at, masking, streamed,
                       balance ? balance + (at - start) : NULL, DK_FETCH_BYTES, integers);
            *phase = DK_PHASE_CHECKING;
            tally_blocks(integers, count, PARTS, challenges, first, sums);
            *phase = outer_phase;
        }
        for (size_t offset = 0; at < end; at += DK_CHECK_BLOCK, offset += dk_slot_sums(1)) {
            sweep_line(rows, count, mask, at, masking, streamed,
                       balance ? balance + (at - start) : NULL, DK_FETCH_BYTES, integers);
            for (size_t e = first; e < first + entries; e++) {
                *phase = DK_PHASE_CHECKING;
                tally_blocks(integers, count, PARTS, challenges, e,
                             tally.sums + tally.slots[e] * slot_sums + offset);
                *phase = outer_phase;
            }
        }
    }
}

DK_INLINE void sweep(const dk_pass *pass, bool masking) {
    size_t n = 0;
    for (; n + DK_PASS_GROUP <= pass->count; n += DK_PASS_GROUP)
        sweep_group(pass, pass->rows + n, DK_PASS_GROUP, masking);
    for (; n + 2 <= pass->count; n += 2)
        sweep_group(pass, pass->rows + n, 2, masking);
    if (n < pass->count)
        sweep_group(pass, pass->rows + n, 1, masking);
}

/* For channels that do not fill whole blocks. What lies past a pixel meets filters of zero. */
static void tally_row(const dk_tally *tally, size_t input, const int32_t *integers) {
    DK_IN_PHASE(DK_PHASE_CHECKING);
    const dk_tally t = *tally;
    const int32_t *challenges = dk_tally_challenges(tally, input);
    for (size_t c = 0; t.first_entry && c < t.channels; c += DK_LANES) {
        uint64_t *sums = t.sums + dk_sum_index(0, c);
        for (size_t p = 0, e = 0; p < t.pixels; p++) {
            const block values = {{vu32_load(integers + p * t.channels + c, DK_LANES)}};
            for (; e < t.first_entry[p + 1]; e++)
                tally_blocks(&values, 1, 1, &challenges, e,
                             sums + t.slots[e] * dk_slot_sums(t.channels));
        }
    }
}

static void mask(const dk_pass *pass) {
    if (pass->tally.channels % DK_CHECK_BLOCK == 0) {
        sweep(pass, true);
        return;
    }
    const size_t length = pass->tally.pixels * pass->tally.channels;
    const uint32_t *masks = pass->mask;
    const size_t channels = pass->tally.channels, step = DK_LANES % channels;
    int32_t *integers = pass->spare;
    for (size_t n = 0; n < pass->count; n++) {
        const dk_pass_row row = pass->rows[n];
        size_t channel = 0;
        DK_FOR_VECTORS(at, lanes, length, {
            const vf32 input = dk_balanced(vf32_load((const float *)row.from + at, lanes),
                                           pass->balance, channel, lanes);
            const vu32 value = (vu32)vf32_round(input * row.scale);
            channel += channel + step < channels ? step : step - channels;
            vu32_store(integers + at, value, lanes);
            vu32_store((uint32_t *)row.to + at,
                       reduced(value + lifted(vu32_load(masks + at, lanes))), lanes);
        });
        tally_row(&pass->tally, row.input, integers);
    }
}

static void unmask(const dk_pass *pass) {
    if (pass->tally.channels % DK_CHECK_BLOCK == 0) {
        sweep(pass, false);
        return;
    }
    const size_t length = pass->tally.pixels * pass->tally.channels;
    const uint32_t *masks = pass->mask;
    for (size_t n = 0; n < pass->count; n++) {
        const dk_pass_row row = pass->rows[n];
        DK_FOR_VECTORS(at, lanes, length, {
            const vu32 reply = load_reduced((const uint32_t *)row.from + at, lanes);
            vu32_store((int32_t *)row.to + at,
                       unmasked(reply, least_reply(vu32_load(masks + at, lanes))), lanes);
        });
        tally_row(&pass->tally, row.input, row.to);
    }
}

static void dot(const uint64_t *sums, const uint64_t *filters, size_t count,
                uint64_t totals[DK_CHECKS]) {
    wide_sum products[DK_CHECKS] = {0};
    for (size_t at = 0; at < count; at += (size_t)DK_CHECKS * DK_CHECK_BLOCK) {
        DK_UNROLL for (size_t i = 0; i < (size_t)DK_CHECKS * DK_CHECK_BLOCK; i += DK_LANES / 2)
            add_product(&products[i / DK_CHECK_BLOCK], (vu64)vu32_load(sums + at + i, DK_LANES),
                        filters + at + i);
    }
    for (size_t i = 0; i < DK_CHECKS; i++)
        totals[i] = total_of(products[i]);
}

static void weigh(const int16_t *weights, const int32_t challenges[DK_CHECKS], size_t first,
                  size_t count, uint64_t *filters) {
    size_t c = 0;
    for (; first % DK_CHECK_BLOCK == 0 && c + DK_CHECK_BLOCK <= count; c += DK_CHECK_BLOCK) {
        block wide;
        DK_UNROLL for (size_t part = 0; part < PARTS; part++) wide.parts[part] =
            (vu32)vi32_load_shorts(weights + c + part * DK_LANES);
        tally_blocks(&wide, 1, PARTS, &challenges, 0, filters + (first + c) * DK_CHECKS);
    }
    for (; c < count; c++)
        for (size_t i = 0; i < DK_CHECKS; i++)
            filters[dk_sum_index(i, first + c)] += (uint64_t)((int64_t)weights[c] * challenges[i]);
}

const dk_pass_kernels DK_SIMD_NAME(dk_pass_kernels) = {mask, unmask, dot, weigh};
