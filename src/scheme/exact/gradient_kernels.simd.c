#include "scheme/exact/gradient_kernels.h"

#include "base/memory.h"
#include "base/phase.h"
#include "scheme/vector_field.h"

#define GROUP 4
#define AHEAD 2048 /* bytes */
#define GOLDEN 0x9E3779B1U

/* A float's square is exact in a double, so fusing changes nothing. */
DK_INLINE void add_square_rows(const float *values, size_t rows, size_t apart, size_t length,
                               double *squares) {
    size_t at = 0;
    for (; at + DK_LANES <= length; at += DK_LANES) {
        DK_UNROLL for (size_t i = at; i < at + DK_LANES; i += DK_LANES / 2) {
            vf64 sum = (vf64)vu32_load(squares + i, DK_LANES);
            DK_UNROLL for (size_t n = 0; n < rows; n++) {
                const vf64 value = vf64_load_floats(values + n * apart + i);
                sum = vf64_multiply_add(value, value, sum);
            }
            vu32_store(squares + i, (vu32)sum, DK_LANES);
        }
        DK_UNROLL for (size_t n = 0; n < rows; n++) dk_fetch(values + n * apart + at, AHEAD);
    }
    for (; at < length; at++)
        for (size_t n = 0; n < rows; n++)
            squares[at] += (double)values[n * apart + at] * values[n * apart + at];
}

/* Memory gives several streams faster than one. */
static void add_squares(const float *values, size_t rows, size_t length, double *squares) {
    const size_t part = rows / GROUP;
    for (size_t row = 0; row < part; row++)
        add_square_rows(values + row * length, GROUP, part * length, length, squares);
    for (size_t row = part * GROUP; row < rows; row++)
        add_square_rows(values + row * length, 1, 0, length, squares);
}

DK_INLINE void add_products(vu64 sums[DK_CHECKS], vu32 values, const int32_t *challenges,
                            size_t stride, size_t lanes) {
    DK_UNROLL for (size_t i = 0; i < DK_CHECKS; i++) {
        const vu64 challenge = (vu64)vu32_load(challenges + i * stride, lanes);
        sums[i] += multiply_signed((vu64)values, challenge) +
                   multiply_signed((vu64)values >> 32, challenge >> 32);
    }
}

/* Items share the hash of a position, and each adds its own number to it. */
DK_INLINE void mask_vector(const dk_dithered_pass *pass, const dk_dithered_row *rows, size_t count,
                           bool first, size_t at, size_t channel, size_t lanes, int32_t *integers) {
    static const uint32_t steps[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    const vu32 spread =
        vu32_load(steps, DK_LANES) * GOLDEN + (pass->position + (uint32_t)at) * GOLDEN;
    const vu32 hash = (spread ^ spread >> 15) * 0x85EBCA77U;
    const vu32 mask = lifted(vu32_load(pass->mask + at, lanes));
    const vf32 scales = vf32_load(pass->scales + channel, lanes);
    vu32 total = first ? (vu32){0} : vu32_load(pass->total + at, lanes);
    DK_UNROLL for (size_t n = 0; n < count; n++) {
        const vf32 dither = vi32_to_float((vi32)(hash + rows[n].dither)) * 0x1p-32F;
        const vu32 small =
            (vu32)vf32_round(vf32_fma(vf32_load(rows[n].clear + at, lanes), scales, dither));
        dk_fetch(rows[n].clear + at, AHEAD);
        if (pass->sent && lanes == DK_LANES) {
            vu32_put(rows[n].share + at, reduced(small + mask), true);
        } else {
            dk_fetch_ahead(rows[n].share + at);
            vu32_store(rows[n].share + at, reduced(small + mask), lanes);
        }
        vu32_store(integers + n * DK_LANES, small, DK_LANES);
        total += small;
    }
    vu32_store(pass->total + at, total, lanes);
}

DK_INLINE void mask_group(dk_dithered_pass pass, const dk_dithered_row *given, size_t count,
                          bool first) {
    const size_t width = pass.channels / pass.groups;
    volatile sig_atomic_t *phase = &dk_current_phase;
    DK_SETTLE_ADDRESS(phase);
    const sig_atomic_t outer_phase = *phase;
    dk_dithered_row rows[GROUP];
    DK_UNROLL for (size_t n = 0; n < count; n++) rows[n] = given[n];
    pass.sent &= width % DK_LANES == 0;
    DK_UNROLL for (size_t n = 0; n < count; n++) pass.sent &= dk_starts_a_line(rows[n].share);
    for (size_t piece = 0, channel = 0; piece < pass.pixels * pass.groups; piece++) {
        vu64 sums[GROUP][DK_CHECKS] = {0};
        DK_FOR_VECTORS(c, lanes, width, {
            _Alignas(DK_ALIGNMENT) int32_t integers[GROUP * DK_LANES];
            mask_vector(&pass, rows, count, first, piece * width + c, channel + c, lanes, integers);
            if (pass.challenges) {
                *phase = DK_PHASE_CHECKING;
                DK_UNROLL for (size_t n = 0; n < count; n++)
                    add_products(sums[n], vu32_load(integers + n * DK_LANES, DK_LANES),
                                 pass.challenges + channel + c, pass.channels, lanes);
                *phase = outer_phase;
            }
        });
        if (pass.challenges) {
            DK_UNROLL for (size_t i = 0; i < count * DK_CHECKS; i++) rows[i / DK_CHECKS]
                .projections[piece * DK_CHECKS + i % DK_CHECKS] =
                sum_wide_lanes(sums[i / DK_CHECKS][i % DK_CHECKS]);
        }
        channel = channel + width == pass.channels ? 0 : channel + width;
    }
}

static void mask(const dk_dithered_pass *pass) {
    size_t n = 0;
    if (pass->count == 0)
        memset(pass->total, 0, pass->pixels * pass->channels * sizeof *pass->total);
    for (; n + GROUP <= pass->count; n += GROUP)
        mask_group(*pass, pass->rows + n, GROUP, n == 0);
    for (; n < pass->count; n++)
        mask_group(*pass, pass->rows + n, 1, n == 0);
}

DK_INLINE vu32 balanced(const uint32_t *masks, const int32_t *total, size_t lanes) {
    return reduced(lifted(vu32_load(masks, lanes)) - vu32_load(total, lanes));
}

static void balance(const uint32_t *masks, const int32_t *total, uint32_t *share, size_t count) {
    const bool streamed = dk_starts_a_line(share);
    size_t at = 0;
    for (; at + DK_LANES <= count; at += DK_LANES)
        vu32_put(share + at, balanced(masks + at, total + at, DK_LANES), streamed);
    if (at < count)
        vu32_store(share + at, balanced(masks + at, total + at, count - at), count - at);
}

static void add_replies(const void *const *replies, size_t count, size_t length, int32_t *sum) {
    DK_FOR_VECTORS(at, lanes, length, {
        vu32 total = vu32_splat(DK_MODULUS / 2);
        for (size_t j = 0; j < count; j++) {
            dk_fetch((const uint32_t *)replies[j] + at, AHEAD / 2);
            total = add_mod(total, load_reduced((const uint32_t *)replies[j] + at, lanes));
        }
        vu32_store(sum + at, total - DK_MODULUS / 2, lanes);
    });
}

static void project(const int32_t *values, const int32_t *challenges, size_t stride, size_t count,
                    uint64_t sums[DK_CHECKS]) {
    vu64 wide[DK_CHECKS] = {0};
    DK_FOR_VECTORS(
        at, lanes, count,
        add_products(wide, vu32_load(values + at, lanes), challenges + at, stride, lanes));
    for (size_t i = 0; i < DK_CHECKS; i++)
        sums[i] = sum_wide_lanes(wide[i]);
}

static void unscale(const int32_t *integers, const float *factors, float factor, bool add,
                    float *out, size_t count) {
    DK_FOR_VECTORS(at, lanes, count, {
        const vf32 value = vi32_to_float((vi32)vu32_load(integers + at, lanes)) *
                           vf32_load(factors + at, lanes) * factor;
        vf32_store(out + at, add ? vf32_load(out + at, lanes) + value : value, lanes);
    });
}

const dk_gradient_kernels DK_SIMD_NAME(dk_gradient_kernels) = {add_squares, mask,    balance,
                                                               add_replies, project, unscale};
