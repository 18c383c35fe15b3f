#include "scheme/gaussian/float_kernels.h"

#include "base/memory.h"
#include "base/simd.h"

#define WIDE_LANES (DK_LANES / 2)
#define VECTORS 8
#define PIECE ((size_t)VECTORS * WIDE_LANES)

typedef union piece {
    vf64 vectors[VECTORS];
    double values[PIECE];
} piece;

typedef float narrow __attribute__((vector_size(WIDE_LANES * 4), aligned(4), may_alias));

DK_INLINE void widen(const float *from, double scale, size_t count, piece *to) {
    if (scale == 0 || count < PIECE)
        *to = (piece){0};
    if (scale != 0 && count == PIECE) {
        DK_UNROLL for (size_t v = 0; v < VECTORS; v++) {
            to->vectors[v] = vf64_load_floats(from + v * WIDE_LANES) * scale;
            dk_fetch_ahead(from + v / 4 * 4 * WIDE_LANES);
        }
    }
    for (size_t i = 0; scale != 0 && count < PIECE && i < count; i++)
        to->values[i] = from[i] * scale;
}

DK_INLINE void mix_piece(const dk_mix *m, size_t at, size_t count, piece *rows) {
    for (size_t i = 0; i < m->input_count; i++)
        widen(m->inputs[i] + at, m->scales[i], count, &rows[i]);
    for (size_t i = 0; i < m->noise_count; i++) {
        if (count < PIECE)
            rows[m->input_count + i] = (piece){0};
        memcpy(&rows[m->input_count + i], m->noises + i * m->length + at, count * sizeof(double));
    }
    const size_t terms = m->input_count + m->noise_count;
    for (size_t j = 0; j < m->output_count; j++) {
        vf64 sums[VECTORS] = {0};
        for (size_t i = 0; i < terms; i++) {
            const vf64 factor = vf64_splat(m->factors[j * m->down + i * m->across]);
            DK_UNROLL for (size_t v = 0; v < VECTORS; v++) sums[v] =
                vf64_multiply_add(rows[i].vectors[v], factor, sums[v]);
        }
        float short_piece[PIECE];
        float *to = count == PIECE ? m->outputs[j] + at : short_piece;
        DK_UNROLL for (size_t v = 0; v < VECTORS; v++) {
            *(narrow *)(to + v * WIDE_LANES) = __builtin_convertvector(sums[v], narrow);
            dk_fetch_ahead(to + v / 4 * 4 * WIDE_LANES);
        }
        if (count < PIECE)
            memcpy(m->outputs[j] + at, short_piece, count * sizeof(float));
    }
}

static void mix(const dk_mix *m) {
    piece rows[DK_MAX_SHARES];
    size_t at = 0;
    for (; at + PIECE <= m->length; at += PIECE)
        mix_piece(m, at, PIECE, rows);
    if (at < m->length)
        mix_piece(m, at, m->length - at, rows);
    explicit_bzero(rows, (m->input_count + m->noise_count) * sizeof *rows);
}

/* With s = m * 2^n and m near 1, ln m = 2 atanh((m - 1) / (m + 1)). Left to the vectoriser. */
static void stretch(double *squares, size_t count) {
    const uint64_t root_half = 0x3FE6A09E667F3BCD, one = 0x3FF0000000000000;
    for (size_t i = 0; i < count; i++) {
        union {
            double value;
            uint64_t bits;
        } m = {squares[i]}, n;
        const uint64_t exponent = (m.bits + one - root_half) >> 52;
        m.bits += one - (exponent << 52);
        n.bits = 0x4330000000000000 | exponent; /* 2^52 + the exponent with its bias */
        const double ratio = (m.value - 1) / (m.value + 1), square = ratio * ratio;
        double series = 0;
        DK_UNROLL for (int odd = 21; odd > 0; odd -= 2) series = series * square + 2.0 / odd;
        const double logarithm = (n.value - (0x1p52 + 1023)) * M_LN2 + ratio * series;
        squares[i] = sqrt(-2 * logarithm / squares[i]);
    }
}

const dk_float_kernels DK_SIMD_NAME(dk_float_kernels) = {mix, stretch};
