#include "ops/product/halves.h"

#include "base/memory.h"
#include "ops/product/modular_math.h"

/* VNNI is written in assembly, so that it needs no build of its own. An emulation has none. */
#if defined(DK_BUILD_AVX512) && defined(__AVX512F__)
#define VNNI_INSTRUCTION "vpdpwssd %2, %1, %0"
#elif defined(DK_BUILD_AVX2) && defined(__AVX2__)
#include <cpuid.h>
#define VNNI_INSTRUCTION "%{vex%} vpdpwssd %2, %1, %0"
#endif

enum {
    TILE_ROWS = DK_LANES == 16 ? 6 : 3,
    /* A row has a sum for each half and each of the panel's two vectors. */
    ROW_SUMS = 4,
    STEP_PAIRS = DK_STEP_TERMS / 2,
    /* Of the magnitudes of one column's weights in a run, which starts from a sum below 2^16. */
    LARGEST_RUN = (INT32_MAX - 0xFFFF) >> 15,
    FETCH_BYTES = 4096,
};

#define TWO_TO_32 ((1ULL << 32) % DK_MODULUS)
_Static_assert((TWO_TO_32 << 15) * (DK_SLICE_TERMS / DK_STEP_TERMS) < 1ULL << 52,
               "the carries of a slice must stay exact when they are joined");

static void split(const uint32_t *values, size_t total, int16_t *halves) {
    for (size_t at = 0; at < total; at += DK_LANES) {
        const vu32 value =
            (vu32)modular_centre(vu32_load(values + at, DK_MIN(total - at, DK_LANES)));
        store_halves(halves + at, value, DK_LANES);
        store_halves(halves + DK_HALF_PITCH + at, (value + 0x8000) >> 16, DK_LANES);
    }
    for (size_t at = total; at % DK_STEP_TERMS; at++)
        halves[at] = halves[DK_HALF_PITCH + at] = 0;
}

DK_INLINE vi32 pair_magnitudes(const uint32_t *pairs) {
    const vu32 pair = vu32_load(pairs, DK_LANES);
    const vi32 low = (vi32)(pair << 16) >> 16, high = (vi32)pair >> 16;
    return vi32_max(low, -low) + vi32_max(high, -high);
}

DK_INLINE bool is_too_large(vi32 first, vi32 second) {
    const vi32 larger = vi32_max(first, second);
    int32_t largest = 0;
    for (size_t i = 0; i < DK_LANES; i++)
        largest = DK_MAX(largest, larger[i]);
    return largest > LARGEST_RUN;
}

static size_t find_runs(const uint32_t *weights, size_t steps, dk_runs *runs) {
    size_t count = 0;
    vi32 run[2] = {{0}, {0}};
    for (size_t step = 0; step < steps; step++) {
        vi32 added[2] = {{0}, {0}};
        DK_UNROLL for (size_t i = 0; i < 2 * STEP_PAIRS; i++, weights += DK_LANES) added[i % 2] +=
            pair_magnitudes(weights);
        run[0] += added[0];
        run[1] += added[1];
        if (!is_too_large(run[0], run[1]))
            continue;
        if (is_too_large(added[0], added[1]))
            return 0;
        runs->ends[count++] = (uint8_t)step;
        memcpy(run, added, sizeof run);
    }
    runs->ends[count++] = (uint8_t)steps;
    return count;
}

DK_INLINE vi32 add_products(vi32 sum, vu32 a, vu32 b, bool vnni) {
#ifdef VNNI_INSTRUCTION
    if (vnni) {
        __asm__(VNNI_INSTRUCTION : "+v"(sum) : "v"(a), "v"(b));
        return sum;
    }
#endif
    (void)vnni;
    return add_pair_products(sum, a, b);
}

/* Leaves the low 16 bits of each sum in `lows`, and the rest in `carries`. */
DK_INLINE void multiply_tile(const dk_halves_product *p, const int16_t *halves, int height,
                             bool vnni, vi32 *lows, vi32 *carries) {
    vi32 sums[TILE_ROWS * ROW_SUMS];
    DK_UNROLL for (int i = 0; i < height * ROW_SUMS; i++) sums[i] = carries[i] = (vi32){0};
    const uint32_t *weights = p->weights;
    const uint8_t *run = p->runs->ends;
    do {
        const uint32_t *end = p->weights + (size_t)*run * STEP_PAIRS * DK_PANEL;
        do {
            vu32 columns[2];
            DK_UNROLL for (int v = 0; v < 2; v++) {
                if (v * sizeof(vu32) % DK_ALIGNMENT == 0)
                    dk_fetch(weights + v * DK_LANES, FETCH_BYTES);
                columns[v] = vu32_load(weights + v * DK_LANES, DK_LANES);
            }
            DK_UNROLL for (int half = 0; half < 2 * height; half++) {
                uint32_t pair;
                memcpy(&pair, halves + half * DK_HALF_PITCH, sizeof pair);
                DK_UNROLL for (int v = 0; v < 2; v++) sums[2 * half + v] =
                    add_products(sums[2 * half + v], vu32_splat(pair), columns[v], vnni);
            }
            halves += 2;
        } while ((weights += DK_PANEL) < end);
        DK_UNROLL for (int i = 0; i < height * ROW_SUMS; i++) {
            carries[i] += sums[i] >> 16;
            sums[i] &= 0xFFFF;
        }
        /* Keeps the carries in memory, and so the sums in registers. */
        __asm__("" : : "r"(carries) : "memory");
    } while (*run++ < p->steps);
    DK_UNROLL for (int i = 0; i < height * ROW_SUMS; i++) lows[i] = sums[i];
}

static void join_tile(const dk_halves_product *p, size_t first_row, size_t height, const vi32 *lows,
                      const vi32 *carries) {
    static const double scales[] = {1, 1 << 16, TWO_TO_32};
    uint32_t *output = p->output + first_row * p->output_step;
    for (size_t row = 0; row < height; row++, output += p->output_step)
        DK_FOR_VECTORS(at, count, p->columns, {
            const size_t low = row * ROW_SUMS + at / DK_LANES, high = low + 2;
            const vi32 planes[] = {lows[low], carries[low] + lows[high], carries[high]};
            modular_join((const int32_t *)planes, DK_LANES, scales, DK_COUNT(scales), p->add,
                         output + at, count);
        });
}

DK_INLINE void multiply_rows(const dk_halves_product *p, bool vnni) {
    vi32 lows[TILE_ROWS * ROW_SUMS], carries[TILE_ROWS * ROW_SUMS];
    for (size_t row = 0; row < p->rows; row += TILE_ROWS) {
        const int rows = (int)DK_MIN(p->rows - row, TILE_ROWS);
        DK_UNROLL for (int height = 1; height <= TILE_ROWS; height++) {
            if (height == rows)
                multiply_tile(p, p->halves + row * 2 * DK_HALF_PITCH, height, vnni, lows, carries);
        }
        join_tile(p, row, (size_t)rows, lows, carries);
    }
}

static void multiply(const dk_halves_product *product) {
    multiply_rows(product, false);
}

static void multiply_with_vnni(const dk_halves_product *product) {
    multiply_rows(product, true);
}

static bool has_vnni(void) {
#if !defined(VNNI_INSTRUCTION)
    return false;
#elif defined(DK_BUILD_AVX512)
    return __builtin_cpu_supports("avx512vnni");
#else
    /* Older compilers have no name for AVX-VNNI. */
    unsigned a = 0, b = 0, c = 0, d = 0;
    return __get_cpuid_count(7, 1, &a, &b, &c, &d) && a >> 4 & 1;
#endif
}

const dk_halves_kernels DK_SIMD_NAME(dk_halves_kernels) = {
    DK_PANEL, split, find_runs, multiply, multiply_with_vnni, has_vnni};
