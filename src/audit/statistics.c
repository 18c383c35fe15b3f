#include "audit/statistics.h"

#include <math.h>

double dk_dot(const double *a, const double *b, size_t count) {
    double sums[4] = {0};
    size_t i = 0;
    for (; i + 4 <= count; i += 4)
        for (size_t lane = 0; lane < 4; lane++)
            sums[lane] += a[i + lane] * b[i + lane];
    for (; i < count; i++)
        sums[0] += a[i] * b[i];
    return sums[0] + sums[1] + sums[2] + sums[3];
}

double dk_centre(double *values, size_t count) {
    /* Measured from the first value, equal values become exact zeros. */
    const double first = values[0];
    double sum = 0;
    for (size_t i = 0; i < count; i++)
        sum += values[i] -= first;
    const double rest = sum / (double)count;
    for (size_t i = 0; i < count; i++)
        values[i] -= rest;
    return first + rest;
}

bool dk_standardise(double *values, size_t count) {
    dk_centre(values, count);
    const double scale = 1 / sqrt(dk_dot(values, values, count));
    if (!isnormal(scale))
        return false;
    for (size_t i = 0; i < count; i++)
        values[i] *= scale;
    return true;
}

double dk_normal_cdf(double x) {
    return 0.5 * erfc(-x * M_SQRT1_2);
}

double dk_normal_quantile(double p) {
    /* Abramowitz and Stegun's 26.2.23, good to 5e-4, then one step of Halley's method. */
    const double tail = fmin(p, 1 - p);
    const double t = sqrt(-2 * log(tail));
    double x = (2.515517 + t * (0.802853 + t * 0.010328)) /
                   (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) -
               t;
    const double step = (dk_normal_cdf(x) - tail) * sqrt(2 * M_PI) * exp(x * x / 2);
    x -= step / (1 + x * step / 2);
    return p < 0.5 ? x : -x;
}

/* The span of normal vectors points in a uniformly random direction, so the squared correlation of
 * a fixed target with its best member is Beta(a, b). Chernoff's bound on that is
 * P(> t) <= (t / mean)^a ((1 - t) / (1 - mean))^b. */
double dk_critical_correlation(size_t elements, size_t dimensions, size_t tries) {
    if (elements <= dimensions + 1)
        return 1;
    const double a = (double)dimensions / 2;
    const double b = (double)(elements - 1 - dimensions) / 2;
    const double mean = a / (a + b);
    const double allowed = log(DK_FALSE_ALARM / (double)tries);
    double low = mean;
    double high = 1;
    for (int step = 0; step < 50; step++) {
        const double t = (low + high) / 2;
        if (a * log(t / mean) + b * log((1 - t) / (1 - mean)) > allowed)
            low = t;
        else
            high = t;
    }
    return sqrt(high);
}

/* The Dvoretzky-Kiefer-Wolfowitz inequality, which holds for any number of draws. */
double dk_critical_gap(size_t draws, size_t tries) {
    return sqrt(log(2 * (double)tries / DK_FALSE_ALARM) / (2 * (double)draws));
}

/* A group's hits over `widest` lie in [0, 1], so by Hoeffding's theorem their mean reaches t with
 * probability at most exp(-groups * KL(t, p)), where p is its expectation. */
size_t dk_critical_hits(size_t guesses, size_t classes, size_t groups, size_t widest) {
    const double room = (double)(groups * widest);
    if (room < (double)guesses || guesses == 0)
        return guesses;
    const double p = (double)guesses / (double)classes / room;
    size_t hits = guesses / classes + 1;
    for (; hits <= guesses; hits++) {
        const double t = (double)hits / room;
        const double divergence = t * log(t / p) + (t < 1 ? (1 - t) * log((1 - t) / (1 - p)) : 0);
        if ((double)groups * divergence >= -log(DK_FALSE_ALARM))
            break;
    }
    return hits - 1;
}
