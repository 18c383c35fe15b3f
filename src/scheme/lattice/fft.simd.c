/* A spectrum lies as [DK_BUNDLE / DK_DOUBLE_LANES][points] of `point`. No lane meets another, so
 * nothing is shuffled, and no branch or address depends on a value. */
#include "scheme/lattice/fft.h"

#include "base/memory.h"
#include "scheme/lattice/doubles.h"
#include "scheme/vector_field.h"

/* Adding this rounds a double below 2^51 to an integer, and leaves that in the low bits. */
#define ROUNDER 0x1.8p52
#define LAST_RADIX 4

typedef struct point {
    vf64 re, im;
} point;

DK_INLINE point plus(point a, point b) {
    return (point){a.re + b.re, a.im + b.im};
}

DK_INLINE point minus(point a, point b) {
    return (point){a.re - b.re, a.im - b.im};
}

/* a + i b, and a - i b */
DK_INLINE point plus_i(point a, point b) {
    return (point){a.re - b.im, a.im + b.re};
}

DK_INLINE point minus_i(point a, point b) {
    return (point){a.re + b.im, a.im - b.re};
}

/* a + factor b */
DK_INLINE point plus_scaled(point a, double factor, point b) {
    const vf64 by = vf64_splat(factor);
    return (point){vf64_multiply_add(b.re, by, a.re), vf64_multiply_add(b.im, by, a.im)};
}

DK_INLINE point times(point a, dk_complex w) {
    const vf64 re = vf64_splat(w.re), im = vf64_splat(w.im);
    return (point){vf64_multiply_add(a.re, re, -(a.im * im)),
                   vf64_multiply_add(a.im, re, a.re * im)};
}

/* sum + a w */
DK_INLINE point plus_times(point sum, point a, dk_complex w) {
    const vf64 re = vf64_splat(w.re), im = vf64_splat(w.im);
    return (point){vf64_multiply_add(-a.im, im, vf64_multiply_add(a.re, re, sum.re)),
                   vf64_multiply_add(a.re, im, vf64_multiply_add(a.im, re, sum.im))};
}

/* Swapping the parts before and after a transform conjugates its factors, at no cost. */
DK_INLINE point swapped(point a) {
    return (point){a.im, a.re};
}

/* x[k] becomes the sum of x[j] i^jk. */
DK_INLINE void dft4(point *x) {
    const point a = plus(x[0], x[2]), b = minus(x[0], x[2]);
    const point c = plus(x[1], x[3]), d = minus(x[1], x[3]);
    x[0] = plus(a, c);
    x[1] = plus_i(b, d);
    x[2] = minus(a, c);
    x[3] = minus_i(b, d);
}

DK_INLINE void dft8(point *x) {
    point even[4] = {x[0], x[2], x[4], x[6]}, odd[4] = {x[1], x[3], x[5], x[7]};
    dft4(even);
    dft4(odd);
    const point first = plus_i(odd[1], odd[1]), third = minus_i(odd[3], odd[3]);
    x[0] = plus(even[0], odd[0]);
    x[4] = minus(even[0], odd[0]);
    x[1] = plus_scaled(even[1], M_SQRT1_2, first);
    x[5] = plus_scaled(even[1], -M_SQRT1_2, first);
    x[2] = plus_i(even[2], odd[2]);
    x[6] = minus_i(even[2], odd[2]);
    x[3] = plus_scaled(even[3], -M_SQRT1_2, third);
    x[7] = plus_scaled(even[3], M_SQRT1_2, third);
}

DK_INLINE void dft(point *x, size_t radix) {
    if (radix == 8)
        dft8(x);
    else
        dft4(x);
}

DK_INLINE void split(point *x, size_t radix, const dk_complex *twiddles) {
    DK_UNROLL for (size_t j = 1; j < radix; j++) x[j] = times(x[j], twiddles[j - 1]);
    dft(x, radix);
}

/* Undoes `split`, but for a factor of `radix`. */
DK_INLINE void join(point *x, size_t radix, const dk_complex *twiddles) {
    DK_UNROLL for (size_t j = 0; j < radix; j++) x[j] = swapped(x[j]);
    dft(x, radix);
    x[0] = swapped(x[0]);
    DK_UNROLL for (size_t j = 1; j < radix; j++) x[j] = swapped(times(x[j], twiddles[j - 1]));
}

/* Memory that is fetched a few lines at a time, between butterflies. */
typedef struct fetcher {
    const char *at, *end;
    bool once;
} fetcher;

/* `share` is the lines for a butterfly of 16 lanes. Memory is slow, so all stages take a part. */
DK_INLINE void fetch_some(fetcher *f, size_t share) {
    const size_t lines = dk_divide_up(share * DK_LANES, 16);
    if (f->at >= f->end)
        return;
    DK_UNROLL for (size_t i = 0; i < lines; i++) dk_fetch_far(f->at, i * DK_ALIGNMENT, f->once);
    f->at += lines * DK_ALIGNMENT;
}

/* One stage over the points [first, end), whose butterflies take points `gap` apart. */
DK_INLINE void stage(point *points, size_t first, size_t end, size_t radix, size_t gap,
                     const dk_complex *restrict twiddles, bool joining, fetcher *f) {
    twiddles += first / (radix * gap) * (radix - 1);
    for (; first < end; first += radix * gap, twiddles += radix - 1)
        for (point *at = points + first; at < points + first + gap; at++) {
            point x[8];
            DK_UNROLL for (size_t j = 0; j < radix; j++) x[j] = at[j * gap];
            if (joining)
                join(x, radix, twiddles);
            else
                split(x, radix, twiddles);
            DK_UNROLL for (size_t j = 0; j < radix; j++) at[j * gap] = x[j];
            if (f)
                fetch_some(f, 3);
        }
}

static void transform_part(const dk_fft *fft, const int32_t *coefficients, point *points) {
    const size_t quarter = fft->points / LAST_RADIX;
    for (size_t i = 0; i < quarter; i++) {
        point x[LAST_RADIX];
        DK_UNROLL for (size_t j = 0; j < LAST_RADIX; j++) {
            const int32_t *from = coefficients + (i + j * quarter) * DK_BUNDLE;
            x[j] = (point){vf64_load_integers(from),
                           vf64_load_integers(from + fft->points * DK_BUNDLE)};
        }
        split(x, LAST_RADIX, fft->twiddles[fft->stages - 1]);
        DK_UNROLL for (size_t j = 0; j < LAST_RADIX; j++) points[i + j * quarter] = x[j];
    }
    for (size_t first = 0; first < fft->points; first += quarter)
        for (size_t s = fft->stages - 1, gap = quarter; s-- > 0;) {
            gap /= fft->ring->radices[s];
            if (fft->ring->radices[s] == 8)
                stage(points, first, first + quarter, 8, gap, fft->twiddles[s], false, NULL);
            else
                stage(points, first, first + quarter, 4, gap, fft->twiddles[s], false, NULL);
        }
}

static void transform(const dk_fft *fft, const int32_t *coefficients, double *spectrum) {
    for (size_t lane = 0; lane < DK_BUNDLE; lane += DK_DOUBLE_LANES)
        transform_part(fft, coefficients + lane, (point *)(spectrum + lane * fft->ring->degree));
}

/* Also divides by the factor that the joins bring. */
static void extract(const dk_fft *fft, const double *spectrum, size_t lane, dk_complex *secret) {
    const size_t within = lane % DK_DOUBLE_LANES;
    const double *from = spectrum + (lane - within) * fft->ring->degree + within;
    const double scale = 1 / (double)fft->points;
    for (size_t i = 0; i < fft->points; i++, from += 2 * DK_DOUBLE_LANES)
        secret[i] = (dk_complex){from[0] * scale, from[DK_DOUBLE_LANES] * scale};
}

/* The products of the points [first, end), and their first stage. */
DK_INLINE void multiply_points(const dk_fft *fft, const point *bundle,
                               const dk_complex *restrict secret, size_t first, size_t end,
                               size_t radix, point *restrict work, fetcher *f) {
    const size_t rank = fft->ring->rank, count = fft->points;
    const dk_complex *twiddles = fft->twiddles[0] + first / radix * (radix - 1);
    for (; first < end; first += radix, twiddles += radix - 1) {
        const point *a = bundle + first;
        const dk_complex *s = secret + first;
        point x[8];
        DK_UNROLL for (size_t j = 0; j < radix; j++) x[j] = times(a[j], s[j]);
        for (size_t term = 1; term < rank; term++) {
            a += count * (DK_BUNDLE / DK_DOUBLE_LANES);
            s += count;
            DK_UNROLL for (size_t j = 0; j < radix; j++) x[j] = plus_times(x[j], a[j], s[j]);
        }
        join(x, radix, twiddles);
        DK_UNROLL for (size_t j = 0; j < radix; j++) work[first + j] = x[j];
        fetch_some(f, radix / 2);
    }
}

/* All stages but the last, a quarter at a time so that it stays in the nearest cache. */
static void multiply_part(const dk_fft *fft, const point *bundle, const dk_complex *secret,
                          point *work, fetcher *ahead) {
    const size_t quarter = fft->points / LAST_RADIX;
    fetcher f = *ahead;
    for (size_t first = 0; first < fft->points; first += quarter) {
        size_t gap = fft->ring->radices[0];
        if (gap == 8)
            multiply_points(fft, bundle, secret, first, first + quarter, 8, work, &f);
        else
            multiply_points(fft, bundle, secret, first, first + quarter, 4, work, &f);
        for (size_t s = 1; s + 1 < fft->stages; s++, gap *= 8)
            stage(work, first, first + quarter, 8, gap, fft->twiddles[s], true, &f);
    }
    *ahead = f;
}

/* The residues of nearly whole numbers. Only the low words of a number and of its quotient by P
 * matter, since what remains is below 2^31 in magnitude. */
DK_INLINE vu32 residues_of(vf64 a, vf64 b) {
    const vf64 rounder = vf64_splat(ROUNDER), inverse = vf64_splat(1.0 / DK_MODULUS);
    const vu32 quotient =
        low_words(vf64_multiply_add(a, inverse, rounder), vf64_multiply_add(b, inverse, rounder));
    const vu32 centred = low_words(a + rounder, b + rounder) - quotient * DK_MODULUS;
    return add_where_less(centred, DK_MODULUS, vu32_splat(INT32_MAX), centred);
}

/* The last stage of two parts, which make one vector of residues. */
DK_INLINE void finish_parts(const dk_fft *fft, const point *work, uint32_t *residues, size_t stride,
                            size_t lanes, fetcher *ahead) {
    const size_t count = fft->points, quarter = count / LAST_RADIX;
    const dk_complex *given = fft->twiddles[fft->stages - 1];
    const dk_complex twiddles[] = {given[0], given[1], given[2]};
    fetcher f = *ahead;
    for (size_t i = 0; i < quarter; i++, residues += stride) {
        point a[LAST_RADIX], b[LAST_RADIX];
        DK_UNROLL for (size_t j = 0; j < LAST_RADIX; j++) a[j] = work[i + j * quarter];
        join(a, LAST_RADIX, twiddles);
        DK_UNROLL for (size_t j = 0; j < LAST_RADIX; j++) b[j] = work[count + i + j * quarter];
        join(b, LAST_RADIX, twiddles);
        DK_UNROLL for (size_t j = 0; j < LAST_RADIX; j++) {
            uint32_t *to = residues + j * quarter * stride;
            vu32_store(to, residues_of(a[j].re, b[j].re), lanes);
            vu32_store(to + count * stride, residues_of(a[j].im, b[j].im), lanes);
        }
        fetch_some(&f, 6);
    }
    *ahead = f;
}

static void multiply(const dk_fft *fft, const dk_ring_product *p) {
    point *work = (point *)p->work;
    fetcher ahead = {p->ahead, p->ahead ? (const char *)p->ahead + p->ahead_bytes : NULL,
                     dk_can_fetch_once()};
    for (size_t lane = 0; lane < p->lanes; lane += DK_LANES) {
        const point *bundle = (const point *)(p->bundle + lane * fft->ring->degree);
        multiply_part(fft, bundle, p->secret, work, &ahead);
        multiply_part(fft, bundle + fft->points, p->secret, work + fft->points, &ahead);
        if (lane + DK_LANES <= p->lanes)
            finish_parts(fft, work, p->residues + lane, p->stride, DK_LANES, &ahead);
        else
            finish_parts(fft, work, p->residues + lane, p->stride, p->lanes - lane, &ahead);
    }
}

const dk_fft_kernels DK_SIMD_NAME(dk_fft_kernels) = {transform, extract, multiply};
