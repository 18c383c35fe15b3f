#include "base/memory.h"
#include "base/simd.h"
#include "data/resample_kernels.h"

typedef int32_t pixel __attribute__((vector_size(DK_PIXEL_LANES * sizeof(int32_t))));

static void round_to_bytes(const int32_t *restrict sums, size_t count, uint8_t *restrict out) {
    for (size_t i = 0; i < count; i++) {
        const int32_t level = (sums[i] + (1 << (DK_WEIGHT_BITS - 1))) >> DK_WEIGHT_BITS;
        out[i] = (uint8_t)DK_MIN(DK_MAX(level, 0), 255);
    }
}

static void across(const dk_filter_taps *taps, size_t channels, const uint8_t *restrict row,
                   int32_t *restrict wide, int32_t *restrict sums, uint8_t *restrict out) {
    const size_t outputs = (size_t)taps->outputs, count = (size_t)taps->count;
    const size_t end = ((size_t)taps->first[outputs - 1] + count) * channels;
    for (size_t i = (size_t)taps->first[0] * channels; i < end; i++)
        wide[i] = row[i];
    for (size_t x = 0; x < outputs; x++) {
        const int32_t *from = wide + (size_t)taps->first[x] * channels;
        const int32_t *weights = taps->weights + x * count;
        pixel sum = {0};
        for (size_t tap = 0; tap < count; tap++) {
            pixel value;
            memcpy(&value, from + tap * channels, sizeof value);
            sum += value * weights[tap];
        }
        /* The next pixel overwrites the spare lanes. */
        memcpy(sums + x * channels, &sum, sizeof sum);
    }
    round_to_bytes(sums, outputs * channels, out);
}

static void down(const int32_t *weights, int count, const uint8_t *restrict rows, size_t length,
                 int32_t *restrict sums, uint8_t *restrict out) {
    memset(sums, 0, length * sizeof *sums);
    for (int tap = 0; tap < count; tap++, rows += length) {
        const int32_t weight = weights[tap];
        for (size_t i = 0; i < length; i++)
            sums[i] += rows[i] * weight;
    }
    round_to_bytes(sums, length, out);
}

const dk_resample_kernels DK_SIMD_NAME(dk_resample_kernels) = {across, down};
