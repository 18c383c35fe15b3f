/* Plays the colluding domains: guesses the secrets from their shares alone, then scores the guesses
 * against the truth. */
#ifndef DK_AUDIT_ATTACK_H
#define DK_AUDIT_ATTACK_H

#include "audit/observation.h"

/* Limits on the work for one virtual batch. */
#define DK_ATTACK_ELEMENTS ((size_t)1 << 19)
#define DK_ATTACK_COALITIONS 128
#define DK_ATTACK_SIGNALS 16 /* shares of one coalition, beyond one for each noise */

/* The best guess at one secret. */
typedef struct dk_recovery {
    bool wants_pictures; /* set by the caller */
    bool measured;       /* false if it is constant or not finite, and so has no correlation */
    double correlation;  /* without its sign */
    dk_picture secret, guess;
} dk_recovery;

void dk_recovery_release(dk_recovery *recovery);

/* Set `collusion` and zero the rest. */
typedef struct dk_attack {
    size_t collusion; /* 0 if each share has its own noise, and all workers collude */

    size_t elements, dimensions, tries;
    size_t coalitions; /* the most that one virtual batch had tried on it */
    bool cut_elements, cut_coalitions, cut_signals;
    bool pooled; /* shares that should each have their own noise were separated too */
    double trace;
    uint32_t *previous; /* the last share with its own pad */
} dk_attack;

/* Improves `recoveries[i]` for each secret i. All observations must have one layout. */
DK_MUST_USE dk_status dk_attack_run(dk_attack *attack, const dk_observation *observation,
                                    dk_recovery *recoveries);

/* What no correlation so far passes by luck; 1 if nothing can be told. */
double dk_attack_threshold(const dk_attack *attack);

void dk_attack_release(dk_attack *attack);

/* A share as a worker would draw it. */
DK_MUST_USE dk_status dk_attack_draw_share(const dk_observation *observation, size_t share,
                                           dk_picture *picture);

#endif
