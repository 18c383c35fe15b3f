/* The attack on pads that are linear in a short secret. It is given the rounded inputs under as
 * many elements of a share as the secret has numbers, solves for the secret, and reads further
 * elements with it. Only the scheme's errors stand in its way. */
#ifndef DK_AUDIT_SOLVE_H
#define DK_AUDIT_SOLVE_H

#include "scheme/blind.h"

/* It works modulo this factor of P, which is enough to tell a short secret. */
#define DK_SOLVE_PRIME 251
#define DK_SOLVE_GUESSES 256

typedef struct dk_solve_score {
    size_t unknowns;
    size_t guessed;          /* 0 if the round's first secret masks too few elements */
    size_t right, threshold; /* luck gets no more than the threshold */
} dk_solve_score;

/* For a blinded round, under a scheme with `pad_equations`. */
DK_MUST_USE dk_status dk_solve_for_secret(const dk_round *round, dk_solve_score *score);

#endif
