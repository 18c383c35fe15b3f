#include "audit/unmask.h"

#include "audit/statistics.h"
#include "scheme/policy.h"

#define P ((uint64_t)DK_MODULUS)
#define TOTIENT ((uint64_t)250 * 240 * 238 * 232)

/* A rounded input times this still cannot wrap around P. */
#define MOST_FACTOR 8192

static uint64_t inverse(uint64_t value) {
    uint64_t result = 1;
    for (uint64_t power = TOTIENT - 1; power; power /= 2, value = value * value % P)
        if (power % 2)
            result = result * value % P;
    return result;
}

static uint64_t lagrange(const dk_masked *base, size_t order, size_t of, size_t at) {
    uint64_t above = 1;
    uint64_t below = 1;
    for (size_t i = 0; i < order; i++) {
        if (i == of)
            continue;
        above = above * ((P + at - base[i].point) % P) % P;
        below = below * ((P + base[of].point - base[i].point) % P) % P;
    }
    return above * inverse(below) % P;
}

/* What the code multiplies a share's mask by. The secret points are -1 to -K. */
static uint64_t vanishing(dk_masked share) {
    uint64_t product = 1;
    for (size_t i = 1; i <= share.hidden_k; i++)
        product = product * (share.point + i) % P;
    return product;
}

/* A fraction mod P would scramble the input under a base share, so this clears the denominators.
 * With public weights the first `order` points hold no input. */
static uint64_t common_denominator(const dk_masked *base, const uint64_t *weights, size_t order) {
    for (uint64_t factor = 1; factor <= MOST_FACTOR; factor++) {
        bool whole = true;
        for (size_t i = 0; i < order; i++)
            whole &= (!base[i].hidden_k && base[i].point < order) ||
                     (factor * weights[i] + MOST_FACTOR) % P <= (uint64_t)2 * MOST_FACTOR;
        if (whole)
            return factor;
    }
    return 1;
}

void dk_unmask(const dk_masked *base, size_t order, dk_masked share, size_t length, double *out) {
    uint64_t weights[DK_MAX_SHARES];
    for (size_t i = 0; i < order; i++)
        weights[i] = P - lagrange(base, order, i, share.point) * vanishing(share) % P *
                             inverse(vanishing(base[i])) % P;
    uint64_t factor = common_denominator(base, weights, order);
    /* At K = 1 each lower point turns the input's sign. */
    for (size_t i = 0; share.hidden_k && i < order; i++)
        factor = base[i].point < share.point ? P - factor : factor;
    for (size_t at = 0; at < length; at++) {
        uint64_t sum = share.values[at];
        for (size_t i = 0; i < order; i++)
            sum += weights[i] * base[i].values[at] % P;
        const uint64_t from_bottom = (sum % P * factor + P / 2) % P;
        out[at] = dk_normal_quantile(((double)from_bottom + 0.5) / (double)P);
    }
}
