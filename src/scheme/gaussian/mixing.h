/* The paper's matrix A, and the leakage that a given one allows. */
#ifndef DK_SCHEME_GAUSSIAN_MIXING_H
#define DK_SCHEME_GAUSSIAN_MIXING_H

#include <stdbool.h>

#include "scheme/noise.h"

/* The most that the largest squared entry may be, as a multiple of the smallest. */
#define DK_MIXING_UNEVENNESS 10

#define DK_MAX_COALITIONS 5000

/* The doubles of scratch that dk_mixing_gain needs. */
static inline size_t dk_mixing_scratch(size_t size) {
    return size * size;
}

/* Draws an orthogonal `size` x `size` matrix within DK_MIXING_UNEVENNESS. */
DK_MUST_USE dk_status dk_mixing_draw(dk_noise *noise, size_t size, double *matrix);

/* A row of the matrix makes one share from `inputs` inputs, then `noises` noise vectors. Divided by
 * sigma^2, this bounds the nats that any `noises` shares tell of one element of the inputs. */
double dk_mixing_gain(const double *matrix, size_t size, size_t inputs, size_t noises,
                      double *scratch);

/* Steps to the next set of `size` numbers below `among`, in lexical order. False after the last. */
bool dk_mixing_next_coalition(size_t *members, size_t size, size_t among);

/* How many sets of `members` there are among `shares`. */
double dk_mixing_coalitions(size_t shares, size_t members);

#endif
