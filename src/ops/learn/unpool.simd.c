#include "ops/learn/kernels.h"
#include "ops/node/average.h"
#include "ops/node/vector_math.h"
#include "ops/window.h"

/* One output pixel, and where its item starts in the input. */
typedef struct place {
    dk_taps down, across;
    size_t input, output;
} place;

#define FOR_PLACES(pool, at, ...)                                                                  \
    do {                                                                                           \
        const dk_window *w_ = &(pool).window;                                                      \
        place at = {0}; /* NOLINT(bugprone-macro-parentheses) */                                   \
        for (size_t item_ = 0; item_ < (pool).items; item_++) {                                    \
            for (int y_ = 0; y_ < w_->out_h; y_++) {                                               \
                (at).down = dk_taps_down(w_, y_);                                                  \
                for (int x_ = 0; x_ < w_->out_w; x_++, (at).output += (pool).channels) {           \
                    (at).across = dk_taps_across(w_, x_);                                          \
                    __VA_ARGS__;                                                                   \
                }                                                                                  \
            }                                                                                      \
            (at).input += (size_t)w_->in_h * (size_t)w_->in_w * (pool).channels;                   \
        }                                                                                          \
    } while (0)

#define FOR_TAPS(at)                                                                               \
    for (int ky = (at).down.inside.first; ky < (at).down.inside.end; ky++)                         \
        for (int kx = (at).across.inside.first; kx < (at).across.inside.end; kx++)

DK_INLINE size_t tap_offset(const dk_pool_params *pool, const place *at, int ky, int kx) {
    return at->input + dk_tap_pixel(&pool->window, at->down, at->across, ky, kx) * pool->channels;
}

DK_INLINE vi32 tap_number(const dk_pool_params *pool, int ky, int kx) {
    return (vi32)vu32_splat((uint32_t)ky * (uint32_t)pool->window.kernel_w + (uint32_t)kx);
}

DK_INLINE vf32 find_winner(const dk_pool_params *pool, const place *at, const float *input,
                           size_t count, vi32 *winner) {
    vf32 best = vf32_splat(-INFINITY);
    *winner = tap_number(pool, at->down.inside.first, at->across.inside.first);
    FOR_TAPS(*at) {
        const vf32 value = vf32_load(input + tap_offset(pool, at, ky, kx), count);
        dk_fetch(input + tap_offset(pool, at, ky, kx), 2048);
        const vi32 wins = (value > best) | vf32_is_nan(value);
        best = vf32_select(wins, value, best);
        *winner = (wins & tap_number(pool, ky, kx)) | (~wins & *winner);
    }
    return best;
}

DK_INLINE void route(const dk_pool_params *pool, const place *at, vf32 value, vi32 winner, bool add,
                     float *gradient, size_t count) {
    FOR_TAPS(*at) {
        float *to = gradient + tap_offset(pool, at, ky, kx);
        dk_fetch(to, 2048);
        const vf32 share = (vf32)((vi32)value & (winner == tap_number(pool, ky, kx)));
        vf32_store(to, add ? share + vf32_load(to, count) : share, count);
    }
}

static void max_forward(const dk_pool_params *params, const float *input, float *output,
                        int32_t *winners) {
    const dk_pool_params pool = *params;
    FOR_PLACES(pool, at, DK_FOR_VECTORS(c, count, pool.channels, {
                   vi32 winner;
                   const vf32 best = find_winner(&pool, &at, input + c, count, &winner);
                   vf32_store(output + at.output + c, best, count);
                   vu32_store(winners + at.output + c, (vu32)winner, count);
               }));
}

/* Whether each input is in just one window. */
static bool tiles_input(const dk_window *w) {
    return w->stride_h == w->kernel_h && w->stride_w == w->kernel_w && w->dilation_h == 1 &&
           w->dilation_w == 1 && w->out_h * w->stride_h - w->pad_top >= w->in_h &&
           w->out_w * w->stride_w - w->pad_left >= w->in_w;
}

static void max_backward(const dk_pool_params *params, const float *output_gradient,
                         const int32_t *winners, float *gradient) {
    const dk_pool_params pool = *params;
    const bool add = !tiles_input(&pool.window);
    if (add)
        memset(gradient, 0,
               pool.items * (size_t)pool.window.in_h * (size_t)pool.window.in_w * pool.channels *
                   sizeof *gradient);
    FOR_PLACES(pool, at, DK_FOR_VECTORS(c, count, pool.channels, {
                   route(&pool, &at, vf32_load(output_gradient + at.output + c, count),
                         (vi32)vu32_load(winners + at.output + c, count), add, gradient + c, count);
               }));
}

DK_INLINE void backward_at(const dk_pool_params *pool, const place *at, const dk_node_trace *trace,
                           float *gradient) {
    const float taps = dk_average_divisor(pool, at->down, at->across);
    DK_FOR_VECTORS(c, count, pool->channels, {
        const vf32 value = vf32_load(trace->output_gradient + at->output + c, count);
        if (pool->average) {
            FOR_TAPS(*at) {
                float *to = gradient + tap_offset(pool, at, ky, kx) + c;
                vf32_store(to, vf32_load(to, count) + value / taps, count);
            }
        } else {
            vi32 winner;
            (void)find_winner(pool, at, trace->inputs[0] + c, count, &winner);
            route(pool, at, value, winner, true, gradient + c, count);
        }
    });
}

static void backward(const dk_pool_params *params, const dk_node_trace *trace, float *gradient) {
    const dk_pool_params pool = *params;
    FOR_PLACES(pool, at, backward_at(&pool, &at, trace, gradient));
}

const dk_unpool_kernels DK_SIMD_NAME(dk_unpool_kernels) = {max_forward, max_backward, backward};
