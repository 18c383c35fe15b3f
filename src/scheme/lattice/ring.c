#include "scheme/lattice/ring.h"

#include <math.h>
#include <pthread.h>

#include "base/memory.h"

const dk_ring dk_rings[DK_RING_COUNT] = {
    {2048, 1, {4, 4, 4, 4, 4}},
    {512, 3, {4, 4, 4, 4}},
    {256, 6, {4, 8, 4}},
};

/* P is composite, and shorter rings or narrower errors are unsafe modulo its small factors. */
#define LEAST_DEGREE 256
#define LEAST_DEVIATION 3.2

/* Our estimates for ternary secrets; docs/security.md has their source. */
static const struct {
    size_t dimension;
    double most_modulus_bits;
    int security_bits;
} security_table[] = {{2048, 31.65, 226}, {1536, 31.65, 165}};

int dk_ring_security_bits(const dk_ring *ring, double modulus, double deviation) {
    const bool cyclotomic = (ring->degree & (ring->degree - 1)) == 0;
    if (!cyclotomic || ring->degree < LEAST_DEGREE || !(deviation >= LEAST_DEVIATION))
        return 0;
    for (size_t i = 0; i < DK_COUNT(security_table); i++)
        if (dk_ring_dimension(ring) >= security_table[i].dimension &&
            log2(modulus) <= security_table[i].most_modulus_bits)
            return security_table[i].security_bits;
    return 0;
}

static dk_fft ffts[DK_RING_COUNT];
static dk_complex all_twiddles[DK_RING_COUNT][DK_MOST_DEGREE / 2];

static void make_fft(const dk_ring *ring, dk_fft *fft, dk_complex *twiddle) {
    *fft = (dk_fft){.ring = ring, .points = ring->degree / 2};
    while (ring->radices[fft->stages])
        fft->stages++;
    /* The root of each factor, in turns. These fractions are exact. */
    double turns[DK_MOST_DEGREE / 2] = {0.25};
    for (size_t stage = fft->stages, factors = 1; stage-- > 0;) {
        const size_t radix = ring->radices[stage];
        fft->twiddles[stage] = twiddle;
        for (size_t f = 0; f < factors; f++)
            for (size_t power = 1; power < radix; power++) {
                const long double angle = 2 * M_PIl * (turns[f] * (double)power / (double)radix);
                *twiddle++ = (dk_complex){(double)cosl(angle), (double)sinl(angle)};
            }
        factors *= radix;
        for (size_t f = factors; f-- > 0;)
            turns[f] = (turns[f / radix] + (double)(f % radix)) / (double)radix;
    }
}

static void make_ffts(void) {
    for (size_t i = 0; i < DK_RING_COUNT; i++)
        make_fft(&dk_rings[i], &ffts[i], all_twiddles[i]);
}

const dk_fft *dk_fft_of(const dk_ring *ring) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, make_ffts);
    return &ffts[ring - dk_rings];
}
