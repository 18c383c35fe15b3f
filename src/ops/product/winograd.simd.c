/* The points are 0, 1, -1, 2, -2 and infinity. */
#include "ops/product/winograd.h"

#include "base/simd.h"

enum {
    SIDE = DK_WINOGRAD_SIDE,
    BUNDLE = DK_WINOGRAD_BUNDLE,
    PANEL = DK_WINOGRAD_PANEL,
    ROWS = 4,
    VECTORS = DK_LANES == 16 ? 4 : 2
};

/* Each of these three works along one axis, on values `step` apart. */
DK_INLINE void spread_inputs(vf32 *v, size_t step) {
    const vf32 a = v[0], b = v[step], c = v[2 * step], d = v[3 * step], e = v[4 * step];
    const vf32 even = e - 4 * c, odd = d - 4 * b, wide_even = e - c, wide_odd = 2 * (d - b);
    v[0] = 4 * (a - c) + wide_even;
    v[step] = even + odd;
    v[2 * step] = even - odd;
    v[3 * step] = wide_even + wide_odd;
    v[4 * step] = wide_even - wide_odd;
    v[5 * step] = v[5 * step] - d - 2 * wide_odd;
}

DK_INLINE void spread_gradients(vf32 *v, size_t step) {
    const vf32 a = v[0], b = v[step], c = v[2 * step], d = v[3 * step];
    const vf32 even = a + c, odd = b + d, wide_even = a + 4 * c, wide_odd = 2 * b + 8 * d;
    v[step] = even + odd;
    v[2 * step] = even - odd;
    v[3 * step] = wide_even + wide_odd;
    v[4 * step] = wide_even - wide_odd;
    v[5 * step] = d;
}

DK_INLINE void gather_taps(vf32 *v, size_t step) {
    const vf32 near = (v[step] + v[2 * step]) * (1.0F / 6), far = v[3 * step] + v[4 * step];
    v[0] = v[0] * 0.25F - near + far * (1.0F / 24);
    v[step] = (v[2 * step] - v[step]) * (1.0F / 6) + (v[3 * step] - v[4 * step]) * (1.0F / 12);
    v[2 * step] = far * (1.0F / 6) - near + v[5 * step];
}

DK_INLINE void transform(const float *const *pixels, dk_winograd_block block, size_t tile,
                         size_t side) {
    for (size_t c = 0; c < block.channels; c += DK_LANES) {
        float *to = block.values + c / BUNDLE * block.bundle_stride + tile * BUNDLE + c % BUNDLE;
        vf32 v[SIDE * SIDE];
        DK_UNROLL for (size_t y = 0; y < side; y++) {
            DK_UNROLL for (size_t x = 0; x < side; x++) {
                v[y * SIDE + x] = vf32_load(pixels[y * side + x] + c, DK_LANES);
                if (x + DK_WINOGRAD_STEP >= side)
                    dk_fetch(pixels[y * side + x] + c,
                             DK_WINOGRAD_STEP * block.channels * sizeof(float));
            }
            side == SIDE ? spread_inputs(v + y * SIDE, 1) : spread_gradients(v + y * SIDE, 1);
        }
        DK_UNROLL for (size_t x = 0; x < SIDE; x++) {
            side == SIDE ? spread_inputs(v + x, SIDE) : spread_gradients(v + x, SIDE);
            DK_UNROLL for (size_t y = 0; y < SIDE; y++)
                vf32_store(to + (y * SIDE + x) * block.point_stride, v[y * SIDE + x], DK_LANES);
        }
    }
}

static void input(const float *const *pixels, const dk_winograd_block *block, size_t tile) {
    transform(pixels, *block, tile, SIDE);
}

static void gradient(const float *const *pixels, const dk_winograd_block *block, size_t tile) {
    transform(pixels, *block, tile, DK_WINOGRAD_STEP);
}

/* ROWS output channels by VECTORS of input channels. `ahead` is what a later call reads. */
DK_INLINE void multiply_tile(const float *inputs, size_t bundle_stride, const float *gradients,
                             size_t tiles, bool add, float *sums, const float *ahead) {
    vf32 totals[ROWS][VECTORS] = {0};
    DK_UNROLL for (size_t i = 0; i < (size_t)ROWS * VECTORS; i++)
        dk_fetch(sums + i / VECTORS * PANEL + i % VECTORS * DK_LANES, 0);
    for (size_t at = 0; at < tiles * BUNDLE; at += BUNDLE) {
        vf32 factors[VECTORS];
        dk_fetch(ahead + at, 0);
        DK_UNROLL for (size_t v = 0; v < VECTORS; v++) factors[v] = vf32_load(
            inputs + v * DK_LANES / BUNDLE * bundle_stride + v * DK_LANES % BUNDLE + at, DK_LANES);
        DK_UNROLL for (size_t r = 0; r < ROWS; r++) {
            const vf32 value = vf32_splat(gradients[at + r]);
            DK_UNROLL for (size_t v = 0; v < VECTORS; v++) totals[r][v] =
                vf32_fma(value, factors[v], totals[r][v]);
        }
    }
    DK_UNROLL for (size_t i = 0; i < (size_t)ROWS * VECTORS; i++) {
        float *to = sums + i / VECTORS * PANEL + i % VECTORS * DK_LANES;
        const vf32 total = totals[i / VECTORS][i % VECTORS];
        vf32_store(to, add ? vf32_load(to, DK_LANES) + total : total, DK_LANES);
    }
}

static void multiply(const dk_winograd_block *inputs, const dk_winograd_block *gradients,
                     size_t tiles, bool add, float *sums, size_t point_stride) {
    const dk_winograd_block x = *inputs, g = *gradients;
    const size_t x_bundles = x.channels / BUNDLE, g_bundles = g.channels / BUNDLE;
    for (size_t point = 0; point < DK_WINOGRAD_POINTS; point++) {
        const float *x_at = x.values + point * x.point_stride;
        const float *g_at = g.values + point * g.point_stride;
        size_t calls = 0;
        for (size_t c = 0; c < x.channels; c += (size_t)VECTORS * DK_LANES)
            for (size_t o = 0; o < g.channels; o += ROWS) {
                /* The first calls fetch the next point's bundles, one each. */
                const float *own = g_at + o / BUNDLE * g.bundle_stride;
                const size_t next = calls++;
                const float *ahead =
                    point + 1 == DK_WINOGRAD_POINTS || next >= x_bundles + g_bundles ? own
                    : next < x_bundles
                        ? x_at + x.point_stride + next * x.bundle_stride
                        : g_at + g.point_stride + (next - x_bundles) * g.bundle_stride;
                multiply_tile(x_at + c / BUNDLE * x.bundle_stride + c % BUNDLE, x.bundle_stride,
                              own + o % BUNDLE, tiles, add,
                              sums + point * point_stride + (c / PANEL * g.channels + o) * PANEL +
                                  c % PANEL,
                              ahead);
            }
    }
}

static void finish(const float *sums, size_t point_stride, size_t in, size_t out,
                   float *weight_gradient) {
    for (size_t at = 0; at < in * out; at += DK_LANES) {
        float *to =
            weight_gradient + at / PANEL % out * 9 * in + at / PANEL / out * PANEL + at % PANEL;
        vf32 v[SIDE * SIDE];
        DK_UNROLL for (size_t y = 0; y < SIDE; y++) {
            DK_UNROLL for (size_t i = y * SIDE; i < (y + 1) * SIDE; i++) {
                v[i] = vf32_load(sums + i * point_stride + at, DK_LANES);
                dk_fetch(sums + i * point_stride + at, 256);
            }
            gather_taps(v + y * SIDE, 1);
        }
        DK_UNROLL for (size_t x = 0; x < 3; x++) {
            gather_taps(v + x, SIDE);
            DK_UNROLL for (size_t y = 0; y < 3; y++)
                vf32_store(to + (y * 3 + x) * in, v[y * SIDE + x], DK_LANES);
        }
    }
}

const dk_winograd_kernels DK_SIMD_NAME(dk_winograd_kernels) = {input, gradient, multiply, finish};
