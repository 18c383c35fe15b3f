/* float16, by its bits. */
#ifndef DK_BASE_HALF_H
#define DK_BASE_HALF_H

#include <stdint.h>

typedef union dk_float_bits {
    float number;
    uint32_t bits;
} dk_float_bits;

/* The difference of the two exponents' biases, in a float's exponent field. */
#define DK_HALF_REBIAS (112U << 23)

static inline float dk_half_to_float(uint16_t half) {
    const uint32_t size = half & 0x7FFFU;
    dk_float_bits made = {.bits = (size << 13) + (size < 0x7C00 ? 1 : 2) * DK_HALF_REBIAS};
    if (size < 0x400)
        made.number = (float)size * 0x1p-24F;
    made.bits |= (half & 0x8000U) << 16;
    return made.number;
}

/* Rounds to nearest, ties to even. A fraction that rounds up to 2 carries into the exponent. */
static inline uint16_t dk_float_to_half(float number) {
    dk_float_bits size = {number};
    const uint32_t sign = size.bits >> 16 & 0x8000;
    size.bits &= 0x7FFFFFFF;
    if (!(size.number < 0x1p16F))
        return (uint16_t)(sign | (size.bits > 0x7F800000 ? 0x7E00 : 0x7C00));
    if (size.number < 0x1p-14F) /* The last place of 0.5 is the least float16. */
        return (uint16_t)(sign | ((dk_float_bits){size.number + 0.5F}.bits & 0x7FF));
    return (uint16_t)(sign | (size.bits - DK_HALF_REBIAS + 0xFFF + (size.bits >> 13 & 1)) >> 13);
}

#endif
