#include "ops/learn/kernels.h"
#include "ops/node/vector_math.h"

/* A tile is summed in float and the tiles in double, so the error does not grow with the size. */
#define TILE_ROWS 64
#define TILE_CHANNELS 1024
/* Bytes. Memory has about this much of a stream under way. */
#define AHEAD 3072

typedef struct tile {
    size_t offset, stride; /* in the tensor */
    size_t channel, rows, width;
} tile;

typedef struct tile_sums {
    _Alignas(DK_ALIGNMENT) float first[TILE_CHANNELS], second[TILE_CHANNELS], about[TILE_CHANNELS];
} tile_sums;

static size_t tile_count(dk_rows size) {
    return dk_divide_up(size.rows, TILE_ROWS) * dk_divide_up(size.channels, TILE_CHANNELS);
}

static tile start_tile(dk_rows size, size_t index, tile_sums *sums) {
    const size_t across = dk_divide_up(size.channels, TILE_CHANNELS);
    const size_t row = index / across * TILE_ROWS, channel = index % across * TILE_CHANNELS;
    const size_t width = DK_MIN(TILE_CHANNELS, size.channels - channel);
    memset(sums->first, 0, dk_round_up(width, DK_LANES) * sizeof(float));
    memset(sums->second, 0, dk_round_up(width, DK_LANES) * sizeof(float));
    return (tile){row * size.channels + channel, size.channels, channel,
                  DK_MIN(TILE_ROWS, size.rows - row), width};
}

DK_INLINE void add_to(float *sum, vf32 addend) {
    vf32_store(sum, vf32_load(sum, DK_LANES) + addend, DK_LANES);
}

enum { HALF = DK_LANES / 2 };

/* At most `left` of them. */
DK_INLINE void add_doubles(double *sums, vf64 addend, size_t left) {
    if (left >= HALF)
        vu32_store(sums, (vu32)((vf64)vu32_load(sums, DK_LANES) + addend), DK_LANES);
    else
        vu32_store(sums, (vu32)((vf64)vu32_load(sums, 2 * left) + addend), 2 * left);
}

/* Sums are taken about the tile's first row, so that a large mean does not swamp the variance. */
static void moments(dk_rows size, const float *input, double *sums) {
    for (size_t index = 0; index < tile_count(size); index++) {
        tile_sums part;
        const tile t = start_tile(size, index, &part);
        const float *origin = input + t.offset;
        for (size_t row = 1; row < t.rows; row++)
            DK_FOR_VECTORS(c, count, t.width, {
                const vf32 d =
                    vf32_load(origin + row * t.stride + c, count) - vf32_load(origin + c, count);
                dk_fetch(origin + row * t.stride + c, AHEAD);
                add_to(part.first + c, d);
                add_to(part.second + c, d * d);
            });
        DK_FOR_VECTORS(c, count, t.width,
                       vf32_store(part.about + c, vf32_load(origin + c, count), DK_LANES));
        for (size_t c = 0; c < t.width; c += HALF) {
            const vf64 about = vf64_load_floats(part.about + c);
            const vf64 first = vf64_load_floats(part.first + c),
                       sum = first + (double)t.rows * about;
            add_doubles(sums + t.channel + c, sum, t.width - c);
            add_doubles(sums + size.channels + t.channel + c,
                        vf64_load_floats(part.second + c) + about * (first + sum), t.width - c);
        }
    }
}

DK_INLINE vf32 load_on(const float *from, size_t count) {
    dk_fetch(from, AHEAD);
    return vf32_load(from, count);
}

DK_INLINE bool streams(dk_rows size, const float *to) {
    return size.streamed && size.channels % DK_LANES == 0 && dk_starts_a_line(to);
}

DK_INLINE void store_on(float *to, vf32 value, size_t count, bool streamed) {
    if (!streamed)
        dk_fetch(to, AHEAD);
    if (count == DK_LANES)
        vu32_put(to, (vu32)value, streamed);
    else
        vf32_store(to, value, count);
}

DK_INLINE vf32 scaled(dk_normalizer by, vf32 centred, size_t c, size_t count) {
    return vf32_fma(centred, vf32_load(by.scale + c, count), vf32_load(by.shift + c, count));
}

DK_INLINE vf32 gated(vf32 gradient, vf32 output, dk_clip clip) {
    return (vf32)((vi32)gradient & (output > clip.least) & (output < clip.most));
}

DK_INLINE void normalize_rows(dk_rows size, dk_normalizer by, dk_clip clip, const float *input,
                              bool has_residual, const float *residual, float *output) {
    const bool streamed = streams(size, output);
    for (size_t at = 0; at < size.rows * size.channels; at += size.channels)
        DK_FOR_VECTORS(c, count, size.channels, {
            vf32 y = scaled(by, load_on(input + at + c, count) - vf32_load(by.mean + c, count), c,
                            count);
            if (has_residual)
                y += load_on(residual + at + c, count);
            store_on(output + at + c, vf32_clamp(y, clip.least, clip.most), count, streamed);
        });
}

static void normalize(dk_rows size, const dk_normalizer *by, dk_clip clip, const float *input,
                      const float *residual, float *output) {
    if (residual)
        normalize_rows(size, *by, clip, input, true, residual, output);
    else
        normalize_rows(size, *by, clip, input, false, NULL, output);
}

DK_INLINE void gate_tile(tile t, dk_gate gate, bool clipped, bool normalized, float *gradient,
                         tile_sums *part) {
    for (size_t row = 0, at = t.offset; row < t.rows; row++, at += t.stride)
        DK_FOR_VECTORS(c, count, t.width, {
            vf32 g = load_on(gradient + at + c, count);
            const vf32 centred = normalized ? load_on(gate.input + at + c, count) -
                                                  vf32_load(gate.by.mean + t.channel + c, count)
                                            : (vf32){0};
            if (clipped) {
                g = gated(g, load_on(gate.output + at + c, count), gate.clip);
                vf32_store(gradient + at + c, g, count);
            } else if (normalized && gate.recomputed) {
                g = gated(g, scaled(gate.by, centred, t.channel + c, count), gate.clip);
            }
            add_to(part->first + c, g);
            if (normalized)
                add_to(part->second + c, g * centred);
        });
}

static void gate_gradient(dk_rows size, const dk_gate *gate, float *gradient, double *sums) {
    for (size_t index = 0; index < tile_count(size); index++) {
        tile_sums part;
        const tile t = start_tile(size, index, &part);
        if (gate->output && gate->input)
            gate_tile(t, *gate, true, true, gradient, &part);
        else if (gate->output)
            gate_tile(t, *gate, true, false, gradient, &part);
        else if (gate->input)
            gate_tile(t, *gate, false, true, gradient, &part);
        else
            gate_tile(t, *gate, false, false, gradient, &part);
        for (size_t c = 0; c < t.width; c += HALF) {
            add_doubles(sums + t.channel + c, vf64_load_floats(part.first + c), t.width - c);
            add_doubles(sums + size.channels + t.channel + c, vf64_load_floats(part.second + c),
                        t.width - c);
        }
    }
}

static void normalize_backward(dk_rows size, const dk_gate *given, const float *trend,
                               const float *gradient, bool add, float *input_gradient) {
    const dk_gate gate = *given;
    const bool streamed = !add && streams(size, input_gradient);
    for (size_t at = 0; at < size.rows * size.channels; at += size.channels)
        DK_FOR_VECTORS(c, count, size.channels, {
            const vf32 centred =
                load_on(gate.input + at + c, count) - vf32_load(gate.by.mean + c, count);
            vf32 g = load_on(gradient + at + c, count);
            if (gate.recomputed)
                g = gated(g, scaled(gate.by, centred, c, count), gate.clip);
            g -= vf32_fma(centred, vf32_load(trend + size.channels + c, count),
                          vf32_load(trend + c, count));
            g *= vf32_load(gate.by.scale + c, count);
            if (add)
                g += load_on(input_gradient + at + c, count);
            store_on(input_gradient + at + c, g, count, streamed);
        });
}

const dk_channel_kernels DK_SIMD_NAME(dk_channel_kernels) = {moments, normalize, gate_gradient,
                                                             normalize_backward};
