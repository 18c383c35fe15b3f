/* Freivalds' check of unblinded integer results, mod 2^64.
 *
 * The challenge on output (input n, row y, column x, channel o) is a[y] * b[n][x / S] * u[x %
 * S][o], with secret uniform 32-bit factors and a span S of 1 to 8. The same sum is taken from the
 * inputs through u * W. Within a span, all the taps that read an input then have the same b.
 *
 * An error is below 2^32, so it passes only if the three factors bring 33 more factors of two:
 * probability under 2^-25. Two repetitions make that 2^-50. (Mod P would not do: P has small
 * factors.) */
#ifndef DK_SCHEME_FREIVALDS_H
#define DK_SCHEME_FREIVALDS_H

#include "base/conv.h"
#include "scheme/noise.h"
#include "scheme/passes.h"

/* The secret challenges of one layer. Workers learn only whether a check passed, so they last. */
typedef struct dk_freivalds dk_freivalds;

typedef struct dk_checksum {
    uint64_t sums[DK_CHECKS];
} dk_checksum;

/* For virtual batches of up to `inputs`. */
DK_MUST_USE dk_status dk_freivalds_new(const dk_conv *conv, const int16_t *weights, size_t inputs,
                                       dk_noise *noise, dk_freivalds **check);
void dk_freivalds_free(dk_freivalds *check);

/* About what a check holds. */
size_t dk_freivalds_bytes(const dk_conv *conv, size_t inputs);
/* 0 for NULL. */
size_t dk_freivalds_scratch_bytes(const dk_freivalds *check);

typedef enum dk_side { DK_INPUTS, DK_OUTPUTS } dk_side;

/* How rows are tallied, with no sums begun. */
dk_tally dk_freivalds_tally(const dk_freivalds *check, const dk_conv *conv, dk_side which);

/* A row of a virtual batch is tallied between a beginning and its end, which take NULL for no
 * check. The results are right if the checksums of both sides end equal. */
dk_tally dk_freivalds_begin_row(const dk_freivalds *check, const dk_conv *conv, dk_side which,
                                uint64_t *scratch);
/* The same for the kernels of passes.h, which need no sums for the row of a matrix. */
dk_tally dk_freivalds_begin_pass(const dk_freivalds *check, const dk_conv *conv, dk_side which,
                                 uint64_t *scratch);
void dk_freivalds_end_row(const dk_freivalds *check, dk_side which, int y, const dk_tally *tally,
                          dk_checksum *checksum);

#endif
