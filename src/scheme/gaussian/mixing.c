#include "scheme/gaussian/mixing.h"

#include <math.h>
#include <string.h>

#include "scheme/policy.h"

#define ATTEMPTS 1000
#define STEPS 30

/* Even orthogonal matrices are too rare to search for among all. So each row is the one above it
 * moved right, with the entry that wraps around negated. Such a matrix is orthogonal just when its
 * first row has a spectrum of magnitude 1 at the odd multiples of pi / size. */
typedef struct search {
    size_t size;
    double cosines[2 * DK_MAX_SHARES], sines[2 * DK_MAX_SHARES];
} search;

static void make_orthogonal(const search *s, const double *row, double *nearest) {
    const size_t size = s->size;
    memset(nearest, 0, size * sizeof *nearest);
    for (size_t odd = 1; odd < 2 * size; odd += 2) {
        double real = 0;
        double imaginary = 0;
        for (size_t i = 0; i < size; i++) {
            real += row[i] * s->cosines[odd * i % (2 * size)];
            imaginary += row[i] * s->sines[odd * i % (2 * size)];
        }
        const double scale = 1 / (sqrt(real * real + imaginary * imaginary) * (double)size);
        for (size_t i = 0; i < size; i++)
            nearest[i] += scale * (real * s->cosines[odd * i % (2 * size)] +
                                   imaginary * s->sines[odd * i % (2 * size)]);
    }
}

static bool is_even_enough(const double *row, size_t size) {
    double least = INFINITY;
    double most = 0;
    for (size_t i = 0; i < size; i++) {
        least = fmin(least, row[i] * row[i]);
        most = fmax(most, row[i] * row[i]);
    }
    return most > 0 && most <= DK_MIXING_UNEVENNESS * least;
}

/* Douglas-Rachford steps between the orthogonal rows and those of similar magnitudes. Unlike plain
 * alternation, they do not come to rest where the two sets are merely close. */
static bool flatten(const search *s, double *guess, double *row) {
    const double typical = 1 / sqrt((double)s->size);
    double even[DK_MAX_SHARES];
    double reflected[DK_MAX_SHARES];
    for (int step = 0; step < STEPS; step++) {
        for (size_t i = 0; i < s->size; i++) {
            even[i] = copysign(fmin(fmax(fabs(guess[i]), 0.7 * typical), 1.3 * typical), guess[i]);
            reflected[i] = 2 * even[i] - guess[i];
        }
        make_orthogonal(s, reflected, row);
        if (is_even_enough(row, s->size))
            return true;
        for (size_t i = 0; i < s->size; i++)
            guess[i] += (row[i] - even[i]) / 2;
    }
    return false;
}

dk_status dk_mixing_draw(dk_noise *noise, size_t size, double *matrix) {
    search s = {.size = size};
    for (size_t i = 0; i < 2 * size; i++) {
        s.cosines[i] = cos(M_PI * (double)i / (double)size);
        s.sines[i] = sin(M_PI * (double)i / (double)size);
    }
    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        double guess[DK_MAX_SHARES];
        DK_TRY(dk_noise_normal(noise, 0, 1 / sqrt((double)size), guess, size));
        if (!flatten(&s, guess, matrix))
            continue;
        for (size_t row = 1; row < size; row++)
            for (size_t i = 0; i < size; i++)
                matrix[row * size + i] = i >= row ? matrix[i - row] : -matrix[size + i - row];
        return DK_OK;
    }
    return dk_fail(DK_ERR_USAGE,
                   "found no even mixing matrix for %zu shares; lower -k or use --scheme exact",
                   size);
}

/* The shares `members` tell as much as G x + noise, where G is their input columns divided on the
 * left by their noise columns. With |x| <= 1, row g adds at most |g|_1^2 of variance. */
static double coalition_gain(const double *matrix, size_t size, size_t inputs, size_t noises,
                             const size_t *members, double *rows) {
    const size_t width = inputs + noises;
    for (size_t i = 0; i < noises; i++)
        memcpy(rows + i * width, matrix + members[i] * size, width * sizeof *rows);
    for (size_t i = 0; i < noises; i++) {
        double *pivot = rows + i * width;
        for (size_t other = i + 1; other < noises; other++) {
            double *row = rows + other * width;
            if (fabs(row[inputs + i]) <= fabs(pivot[inputs + i]))
                continue;
            for (size_t j = 0; j < width; j++) {
                const double kept = pivot[j];
                pivot[j] = row[j];
                row[j] = kept;
            }
        }
        const double divisor = pivot[inputs + i];
        if (divisor == 0)
            return INFINITY;
        for (size_t j = 0; j < width; j++)
            pivot[j] /= divisor;
        for (size_t other = 0; other < noises; other++) {
            double *row = rows + other * width;
            const double factor = other == i ? 0 : row[inputs + i];
            for (size_t j = 0; j < width; j++)
                row[j] -= factor * pivot[j];
        }
    }
    double gain = 0;
    for (size_t i = 0; i < noises; i++) {
        double l1 = 0;
        for (size_t j = 0; j < inputs; j++)
            l1 += fabs(rows[i * width + j]);
        gain += l1 * l1;
    }
    return gain;
}

double dk_mixing_gain(const double *matrix, size_t size, size_t inputs, size_t noises,
                      double *scratch) {
    size_t members[DK_MAX_SHARES];
    for (size_t i = 0; i < noises; i++)
        members[i] = i;
    double worst = 0;
    do
        worst = fmax(worst, coalition_gain(matrix, size, inputs, noises, members, scratch));
    while (dk_mixing_next_coalition(members, noises, size));
    return worst;
}

bool dk_mixing_next_coalition(size_t *members, size_t size, size_t among) {
    size_t moved = size;
    while (moved > 0 && members[moved - 1] == among - size + moved - 1)
        moved--;
    if (moved == 0)
        return false;
    members[moved - 1]++;
    for (size_t i = moved; i < size; i++)
        members[i] = members[i - 1] + 1;
    return true;
}

double dk_mixing_coalitions(size_t shares, size_t members) {
    double count = 1;
    for (size_t i = 0; i < members; i++)
        count = count * (double)(shares - i) / (double)(i + 1);
    return count;
}
