/* Correlations, and how large luck alone can make them. */
#ifndef DK_AUDIT_STATISTICS_H
#define DK_AUDIT_STATISTICS_H

#include <stdbool.h>
#include <stddef.h>

/* How often each family of tests may accuse a sound run. */
#define DK_FALSE_ALARM 1e-9

double dk_dot(const double *a, const double *b, size_t count);

/* Returns the mean that it subtracts. */
double dk_centre(double *values, size_t count);

/* Gives the values mean 0 and norm 1, so that dk_dot of two is their correlation. Returns false if
 * they are all equal or not all finite. */
bool dk_standardise(double *values, size_t count);

double dk_normal_cdf(double x);
/* Its inverse, for 0 < p < 1. */
double dk_normal_quantile(double p);

/* The correlation that, but for DK_FALSE_ALARM, none of `tries` guesses reaches. A guess is any
 * combination of `dimensions` vectors of `elements` independent normal values. The target may be
 * anything independent of them, however smooth. Gives 1 when there are too few elements to tell. */
double dk_critical_correlation(size_t elements, size_t dimensions, size_t tries);

/* The same for the largest gap between the uniform distribution function and that of `draws`
 * independent uniform values. */
double dk_critical_gap(size_t draws, size_t tries);

/* The most right guesses among `classes` that luck gives. Each guess is uniform and independent of
 * the truth. They come in `groups` independent groups of at most `widest`, within which they may
 * depend on each other in any way. Gives `guesses` when there are too few groups to tell. */
size_t dk_critical_hits(size_t guesses, size_t classes, size_t groups, size_t widest);

#endif
