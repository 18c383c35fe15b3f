#include "audit/attack.h"

#include <string.h>

#include "audit/separation.h"
#include "audit/statistics.h"
#include "audit/unmask.h"
#include "base/memory.h"
#include "scheme/gaussian/mixing.h"

/* The attack on one observation. */
typedef struct trial {
    dk_attack *attack;
    const dk_observation *observation;
    dk_recovery *recoveries;
    dk_layout layout;
    dk_signals secrets; /* standardised */
    dk_signals guesses;
    dk_signals best; /* for each secret, turned to its sign */
    bool usable[DK_MAX_SHARES], improved[DK_MAX_SHARES];
} trial;

static dk_layout examined_part(dk_layout layout) {
    const size_t rows = DK_ATTACK_ELEMENTS / (layout.width * layout.channels);
    if (rows == 0)
        return (dk_layout){1, 1, DK_ATTACK_ELEMENTS, false};
    layout.height = DK_MIN(layout.height, rows);
    return layout;
}

static void widen(const float *from, size_t length, double *to) {
    for (size_t i = 0; i < length; i++)
        to[i] = from[i];
}

static void read_share(const dk_observation *observation, size_t share, size_t length, double *to) {
    if (observation->modular)
        dk_unmask(NULL, 0, dk_masked_share(observation, share), length, to);
    else
        widen(observation->shares[share].values, length, to);
}

static void score_guess(trial *t, const double *guess) {
    const size_t length = t->secrets.length;
    for (size_t i = 0; i < t->secrets.count; i++) {
        if (!t->usable[i])
            continue;
        t->attack->tries++;
        const double correlation = dk_dot(guess, dk_signal(&t->secrets, i), length);
        dk_recovery *recovery = &t->recoveries[i];
        if (recovery->measured && fabs(correlation) <= recovery->correlation)
            continue;
        recovery->measured = t->improved[i] = true;
        recovery->correlation = fmin(fabs(correlation), 1);
        for (size_t at = 0; at < length; at++)
            dk_signal(&t->best, i)[at] = correlation < 0 ? -guess[at] : guess[at];
    }
}

/* Standardises the guesses, and drops those that are constant. */
static void score_guesses(trial *t) {
    dk_signals *guesses = &t->guesses;
    size_t kept = 0;
    for (size_t i = 0; i < guesses->count; i++) {
        double *guess = dk_signal(guesses, i);
        if (!dk_standardise(guess, guesses->length))
            continue;
        score_guess(t, guess);
        memmove(dk_signal(guesses, kept++), guess, guesses->length * sizeof *guess);
    }
    guesses->count = kept;
}

static dk_status separate(trial *t, const size_t *view, size_t count, size_t noises, bool modular) {
    dk_signals *guesses = &t->guesses;
    t->attack->dimensions = DK_MAX(t->attack->dimensions, count);
    if (modular) {
        dk_masked base[DK_MAX_SHARES];
        for (size_t i = 0; i < noises; i++)
            base[i] = dk_masked_share(t->observation, view[i]);
        guesses->count = count - noises;
        for (size_t i = 0; i < guesses->count; i++)
            dk_unmask(base, noises, dk_masked_share(t->observation, view[noises + i]),
                      guesses->length, dk_signal(guesses, i));
    } else {
        guesses->count = count;
        for (size_t i = 0; i < count; i++)
            read_share(t->observation, view[i], guesses->length, dk_signal(guesses, i));
        DK_TRY(dk_drop_loudest(guesses, noises));
    }
    score_guesses(t);
    if (guesses->count < 2)
        return DK_OK;
    DK_TRY(dk_unmix(guesses, t->layout.width > 1 || t->layout.height > 1 ? t->layout.channels : 1));
    score_guesses(t);
    return DK_OK;
}

/* Numbers the domains from 0 in order of appearance, and returns how many there are. */
static size_t number_domains(const dk_observation *observation, size_t *numbers) {
    size_t count = 0;
    for (size_t j = 0; j < observation->share_count; j++) {
        size_t first = 0;
        while (observation->shares[first].domain != observation->shares[j].domain)
            first++;
        numbers[j] = first == j ? count++ : numbers[first];
    }
    return count;
}

static dk_status try_coalitions(trial *t) {
    dk_attack *attack = t->attack;
    size_t numbers[DK_MAX_SHARES];
    size_t members[DK_MAX_SHARES];
    const size_t domains = number_domains(t->observation, numbers);
    const size_t size = DK_MIN(attack->collusion, domains);
    for (size_t i = 0; i < size; i++)
        members[i] = i;
    bool more = true;
    for (size_t tried = 1; more && tried <= DK_ATTACK_COALITIONS; tried++) {
        size_t view[DK_MAX_SHARES];
        size_t count = 0;
        for (size_t j = 0; j < t->observation->share_count; j++)
            for (size_t i = 0; i < size; i++)
                if (numbers[j] == members[i])
                    view[count++] = j;
        const size_t most = attack->collusion + DK_ATTACK_SIGNALS;
        attack->cut_signals |= count > most;
        /* With no more shares than noises nothing should cancel. We try all the same, with one
         * noise fewer, which would expose a scheme that drew too few. */
        if (count > 1)
            DK_TRY(separate(t, view, DK_MIN(count, most), DK_MIN(attack->collusion, count - 1),
                            t->observation->modular));
        attack->coalitions = DK_MAX(attack->coalitions, tried);
        more = dk_mixing_next_coalition(members, size, domains);
    }
    attack->cut_coalitions |= more;
    return DK_OK;
}

/* A pad that was used twice cancels in the difference of successive shares. */
static dk_status try_previous_pad(trial *t) {
    dk_attack *attack = t->attack;
    const uint32_t *share = t->observation->shares[0].values;
    if (attack->previous) {
        t->guesses.count = 1;
        dk_unmask(&(dk_masked){attack->previous, 0, 0}, 1, (dk_masked){share, 1, 0},
                  attack->elements, t->guesses.values);
        score_guesses(t);
    } else {
        attack->previous = dk_alloc(attack->elements, sizeof *share);
        if (!attack->previous)
            return dk_fail_memory();
    }
    memcpy(attack->previous, share, attack->elements * sizeof *share);
    return DK_OK;
}

/* The attack on the paper's one GPU, in case shares that should not have one noise do: over the
 * reals as it stands, and then mod P. */
static dk_status try_pooling(trial *t) {
    const size_t count = DK_MIN(t->observation->share_count, DK_ATTACK_SIGNALS);
    size_t view[DK_ATTACK_SIGNALS] = {0};
    for (size_t j = 0; j < count; j++)
        view[j] = j;
    t->attack->pooled = true;
    DK_TRY(separate(t, view, count, 1, false));
    return separate(t, view, count, 1, true);
}

static dk_status draw_recovery(const trial *t, size_t index) {
    dk_recovery *recovery = &t->recoveries[index];
    const double *secret = dk_signal(&t->secrets, index);
    const dk_grey_range range = dk_range_of(secret, t->secrets.length);
    DK_TRY(dk_picture_draw(&recovery->secret, secret, t->layout, range));
    return t->improved[index]
               ? dk_picture_draw(&recovery->guess, dk_signal(&t->best, index), t->layout, range)
               : DK_OK;
}

static dk_status run_trial(trial *t) {
    const dk_observation *observation = t->observation;
    const size_t length = t->secrets.length;
    for (size_t i = 0; i < observation->secret_count; i++) {
        widen(observation->secrets[i], length, dk_signal(&t->secrets, i));
        t->usable[i] = dk_standardise(dk_signal(&t->secrets, i), length);
    }
    for (size_t j = 0; j < observation->share_count; j++) {
        t->guesses.count = 1;
        read_share(observation, j, length, t->guesses.values);
        score_guesses(t);
    }
    if (t->attack->collusion)
        DK_TRY(try_coalitions(t));
    else if (observation->modular)
        DK_TRY(try_previous_pad(t));
    if (!t->attack->collusion && observation->modular && observation->share_count > 1)
        DK_TRY(try_pooling(t));
    for (size_t i = 0; i < observation->secret_count; i++)
        if (t->recoveries[i].wants_pictures)
            DK_TRY(draw_recovery(t, i));
    return DK_OK;
}

dk_status dk_attack_run(dk_attack *attack, const dk_observation *observation,
                        dk_recovery *recoveries) {
    const dk_layout layout = examined_part(observation->layout);
    const size_t length = attack->elements = dk_layout_elements(&layout);
    attack->cut_elements = length < dk_layout_elements(&observation->layout);
    attack->dimensions = DK_MAX(attack->dimensions, 1);
    attack->trace = fmax(attack->trace, dk_observation_trace(observation));

    const size_t secrets = observation->secret_count;
    const size_t rows =
        2 * secrets + DK_MIN(observation->share_count, attack->collusion + DK_ATTACK_SIGNALS);
    double *memory = dk_alloc(rows * length, sizeof *memory);
    if (!memory)
        return dk_fail_memory();
    trial t = {.attack = attack,
               .observation = observation,
               .recoveries = recoveries,
               .layout = layout,
               .secrets = {memory, secrets, length},
               .best = {memory + secrets * length, secrets, length},
               .guesses = {memory + 2 * secrets * length, 0, length}};
    const dk_status status = run_trial(&t);
    dk_free_secret(memory, rows * length * sizeof *memory);
    return status;
}

double dk_attack_threshold(const dk_attack *attack) {
    if (attack->tries == 0)
        return 1;
    const double luck =
        dk_critical_correlation(attack->elements, attack->dimensions, attack->tries);
    /* Nearer to 1 than this, rounding would decide. */
    return luck + attack->trace < 1 - 1e-9 ? luck + attack->trace : 1;
}

void dk_attack_release(dk_attack *attack) {
    free(attack->previous);
    attack->previous = NULL;
}

void dk_recovery_release(dk_recovery *recovery) {
    dk_picture_release(&recovery->secret);
    dk_picture_release(&recovery->guess);
}

dk_status dk_attack_draw_share(const dk_observation *observation, size_t share,
                               dk_picture *picture) {
    const dk_layout layout = examined_part(observation->layout);
    const size_t length = dk_layout_elements(&layout);
    DK_AUTO_FREE double *values = dk_alloc(length, sizeof(double));
    if (!values)
        return dk_fail_memory();
    const void *seen = observation->shares[share].values;
    for (size_t i = 0; i < length; i++)
        values[i] = observation->modular ? (double)((const uint32_t *)seen)[i]
                                         : (double)((const float *)seen)[i];
    return dk_picture_draw(picture, values, layout, dk_range_of(values, length));
}
