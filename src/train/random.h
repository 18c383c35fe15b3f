/* The choices of training that need no secrecy. Each follows from --seed and from where it is made,
 * never from earlier choices, so a resumed run and every rank make the same ones. */
#ifndef DK_TRAIN_RANDOM_H
#define DK_TRAIN_RANDOM_H

#include <stdint.h>

typedef enum dk_purpose {
    DK_FOR_WEIGHTS,
    DK_FOR_SHUFFLING,
    DK_FOR_AUGMENTING,
    DK_FOR_DROPOUT,
    DK_FOR_ROUNDING
} dk_purpose;

/* Output `index` of the SplitMix64 generator. It can seed another. */
static inline uint64_t dk_random(uint64_t seed, uint64_t index) {
    uint64_t x = seed + (index + 1) * 0x9E3779B97F4A7C15U;
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9U;
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBU;
    return x ^ (x >> 31);
}

static inline uint64_t dk_random_for(uint64_t seed, dk_purpose purpose, uint64_t occasion) {
    return dk_random(dk_random(seed, purpose), occasion);
}

#endif
