/* A spectrum lies as [DK_BUNDLE / DK_DOUBLE_LANES][points] of `point`. No lane meets another, so
 * nothing is shuffled, and no branch or address depends on a value. */
#include "scheme/lattice/fft.h"

#include "base/memory.h"
#include "scheme/lattice/doubles.h"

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

/* A stage of `transform`, whose butterflies take points `gap` apart. */
DK_INLINE void split_stage(point *points, size_t first, size_t end, size_t radix, size_t gap,
                           const dk_complex *restrict twiddles) {
    twiddles += first / (radix * gap) * (radix - 1);
    for (; first < end; first += radix * gap, twiddles += radix - 1)
        for (point *at = points + first; at < points + first + gap; at++) {
            point x[8];
            DK_UNROLL for (size_t j = 0; j < radix; j++) x[j] = at[j * gap];
            split(x, radix, twiddles);
            DK_UNROLL for (size_t j = 0; j < radix; j++) at[j * gap] = x[j];
        }
}

static void transform_part(const dk_fft *fft, const int32_t *coefficients, point *points) {
    const size_t run = fft->points / LAST_RADIX;
    for (size_t i = 0; i < run; i++) {
        point x[LAST_RADIX];
        DK_UNROLL for (size_t j = 0; j < LAST_RADIX; j++) {
            const int32_t *from = coefficients + (i + j * run) * DK_BUNDLE;
            x[j] = (point){vf64_load_integers(from),
                           vf64_load_integers(from + fft->points * DK_BUNDLE)};
        }
        split(x, LAST_RADIX, fft->twiddles[fft->stages - 1]);
        DK_UNROLL for (size_t j = 0; j < LAST_RADIX; j++) points[i + j * run] = x[j];
    }
    for (size_t first = 0; first < LAST_RADIX * run; first += run)
        for (size_t s = fft->stages - 1, gap = run; s-- > 0;) {
            gap /= fft->ring->radices[s];
            if (fft->ring->radices[s] == 8)
                split_stage(points, first, first + run, 8, gap, fft->twiddles[s]);
            else
                split_stage(points, first, first + run, 4, gap, fft->twiddles[s]);
        }
}

static void transform(const dk_fft *fft, const int32_t *coefficients, double *spectrum) {
    for (size_t lane = 0; lane < DK_BUNDLE; lane += DK_DOUBLE_LANES)
        transform_part(fft, coefficients + lane, (point *)(spectrum + lane * fft->ring->degree));
}

static void extract(const dk_fft *fft, const double *spectrum, size_t lane, dk_complex *secret) {
    const size_t within = lane % DK_DOUBLE_LANES;
    const double *from = spectrum + (lane - within) * fft->ring->degree + within;
    const double scale = dk_secret_scale(fft);
    for (size_t i = 0; i < fft->points; i++, from += 2 * DK_DOUBLE_LANES)
        secret[i] = (dk_complex){from[0] * scale, from[DK_DOUBLE_LANES] * scale};
}

/* A ring's numbers, for the compiler to know. A product passes over its points three times, and
 * each pass joins so many into one polynomial: `first`, `middle` and LAST_RADIX. To join 16, two
 * stages of radix 4 stay in registers. */
typedef struct plan {
    size_t points, rank, first, middle;
} plan;

/* The first two passes take a run of points at a time, which stays in the nearest cache. */
DK_INLINE size_t run_points(plan p) {
    return p.points / LAST_RADIX;
}

/* Runs that are a power of two apart would fight over the same sets of the cache. */
DK_INLINE size_t run_stride(plan p) {
    return run_points(p) + DK_FFT_SKEW;
}

/* Memory is slow, so every pass fetches a part of what comes next, between its butterflies. A
 * product asks as often as its bundle has lines. */
typedef struct fetcher {
    const char *at;
    size_t step;
} fetcher;

DK_INLINE void fetch_for(fetcher *f, plan p, size_t points) {
    DK_UNROLL for (size_t i = 0; i < dk_divide_up(points * p.rank * sizeof(point), DK_ALIGNMENT);
                   i++, f->at += f->step) dk_fetch(f->at, 0);
}

/* The second of two stages, whose first left `x`. */
DK_INLINE void join_across(point x[4][4], const dk_complex *twiddles, point *to, size_t gap) {
    DK_UNROLL for (size_t j = 0; j < 4; j++) {
        point y[4] = {x[0][j], x[1][j], x[2][j], x[3][j]};
        join(y, 4, twiddles);
        DK_UNROLL for (size_t k = 0; k < 4; k++) to[(4 * k + j) * gap] = y[k];
    }
}

/* The products of the run that starts at point `start`, and their first pass. */
DK_INLINE void multiply_run(plan p, const dk_fft *fft, const point *bundle,
                            const dk_complex *secret, size_t start, point *run, fetcher *f) {
    const dk_complex *twiddles = fft->twiddles[0] + start / 4 * 3;
    const dk_complex *second = fft->twiddles[1] + start / 16 * 3;
    const point *a = bundle + start;
    const dk_complex *s = secret + start;
    for (point *to = run; to < run + run_points(p); to += p.first, second += 3) {
        point x[4][4];
        DK_UNROLL for (size_t k = 0; k < p.first / 4; k++, a += 4, s += 4, twiddles += 3) {
            DK_UNROLL for (size_t j = 0; j < 4; j++) x[k][j] = times(a[j], s[j]);
            DK_UNROLL for (size_t term = 1; term < p.rank; term++) {
                const size_t at = term * p.points;
                DK_UNROLL for (size_t j = 0; j < 4; j++) x[k][j] =
                    plus_times(x[k][j], a[at * (DK_BUNDLE / DK_DOUBLE_LANES) + j], s[at + j]);
            }
            join(x[k], 4, twiddles);
            fetch_for(f, p, 1);
        }
        if (p.first == 16)
            join_across(x, second, to, 1);
        else
            DK_UNROLL for (size_t j = 0; j < 4; j++) to[j] = x[0][j];
    }
}

/* The middle pass of a part's run number `index`. */
DK_INLINE void join_run(plan p, const dk_fft *fft, size_t index, point *run, fetcher *f) {
    const size_t radix = p.middle == 8 ? 8 : 4;
    const dk_complex *twiddles = fft->twiddles[fft->stages - 2] + index * (radix - 1);
    for (point *at = run; p.middle < 16 && at < run + p.first; at++) {
        point x[8];
        DK_UNROLL for (size_t j = 0; j < radix; j++) x[j] = at[j * p.first];
        join(x, radix, twiddles);
        DK_UNROLL for (size_t j = 0; j < radix; j++) at[j * p.first] = x[j];
        fetch_for(f, p, radix / 2);
    }
    const dk_complex *inner = fft->twiddles[fft->stages - 3] + index * 4 * 3;
    for (point *at = run; p.middle == 16 && at < run + p.first; at++) {
        point x[4][4];
        DK_UNROLL for (size_t k = 0; k < 4; k++) {
            DK_UNROLL for (size_t j = 0; j < 4; j++) x[k][j] = at[(4 * k + j) * p.first];
            join(x[k], 4, inner + k * 3);
            fetch_for(f, p, 2);
        }
        join_across(x, twiddles, at, p.first);
    }
}

/* From nearly a multiple of 1 / P to the centred residue of that multiple, in the low word. */
DK_INLINE vf64 residue_of(vf64 value) {
#if defined(DK_BUILD_AVX512) && !defined(DK_SIMDE)
    const vf64 fraction = _mm512_reduce_pd(value, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
#else
    const vf64 fraction = value - (value + ROUNDER - ROUNDER);
#endif
    return vf64_multiply_add(fraction, vf64_splat(DK_MODULUS), vf64_splat(ROUNDER));
}

DK_INLINE void put_residues(int32_t *to, vf64 a, vf64 b, size_t lanes, bool streamed) {
    const vu32 residues = low_words(residue_of(a), residue_of(b));
    if (streamed)
        vu32_put(to, residues, true);
    else
        vu32_store(to, residues, lanes);
}

/* The last pass of two parts, which make one vector of residues. */
DK_INLINE void finish_parts(plan p, const dk_fft *fft, const point *work, int32_t *residues,
                            size_t stride, size_t lanes, bool streamed, fetcher *f) {
    const dk_complex *given = fft->twiddles[fft->stages - 1];
    const dk_complex twiddles[] = {given[0], given[1], given[2]};
    for (size_t i = 0; i < run_points(p); i++, residues += stride) {
        point x[2][LAST_RADIX];
        DK_UNROLL for (size_t part = 0; part < 2; part++) {
            DK_UNROLL for (size_t j = 0; j < LAST_RADIX; j++) x[part][j] =
                work[(part * LAST_RADIX + j) * run_stride(p) + i];
            join(x[part], LAST_RADIX, twiddles);
        }
        fetch_for(f, p, 2);
        DK_UNROLL for (size_t j = 0; j < LAST_RADIX; j++) {
            int32_t *to = residues + j * run_points(p) * stride;
            put_residues(to, x[0][j].re, x[1][j].re, lanes, streamed);
            put_residues(to + p.points * stride, x[0][j].im, x[1][j].im, lanes, streamed);
        }
    }
}

DK_INLINE void multiply_as(plan p, const dk_fft *fft, const dk_ring_product *product) {
    point *work = (point *)product->work;
    const size_t lines = dk_bundle_size(fft->ring) * sizeof(double) / DK_ALIGNMENT;
    fetcher f = {product->ahead ? product->ahead : work, product->ahead_bytes / lines};
    for (size_t lane = 0; lane < product->lanes; lane += DK_LANES) {
        const point *bundle = (const point *)(product->bundle + lane * 2 * p.points);
        for (size_t i = 0; i < (size_t)2 * LAST_RADIX; i++) {
            point *run = work + i * run_stride(p);
            multiply_run(p, fft, bundle + i / LAST_RADIX * p.points, product->secret,
                         i % LAST_RADIX * run_points(p), run, &f);
            join_run(p, fft, i % LAST_RADIX, run, &f);
        }
        int32_t *to = product->residues + lane;
        const size_t lanes = DK_MIN(DK_LANES, product->lanes - lane);
        if (lanes < DK_LANES || product->stride != DK_BUNDLE)
            finish_parts(p, fft, work, to, product->stride, lanes, false, &f);
        else if (product->streamed && DK_LANES == DK_BUNDLE)
            finish_parts(p, fft, work, to, DK_BUNDLE, DK_LANES, true, &f);
        else
            finish_parts(p, fft, work, to, DK_BUNDLE, DK_LANES, false, &f);
    }
}

/* The plans must match the radices of dk_rings. */
static void multiply(const dk_fft *fft, const dk_ring_product *product) {
    if (fft->points == 1024)
        multiply_as((plan){1024, 1, 16, 16}, fft, product);
    else if (fft->points == 256)
        multiply_as((plan){256, 3, 16, 4}, fft, product);
    else
        multiply_as((plan){128, 6, 4, 8}, fft, product);
}

const dk_fft_kernels DK_SIMD_NAME(dk_fft_kernels) = {transform, extract, multiply};
