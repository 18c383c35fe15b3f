#include "audit/labels.h"

#include "audit/statistics.h"
#include "audit/unmask.h"
#include "base/memory.h"

dk_status dk_labels_attack_init(dk_label_attack *attack, size_t classes, size_t collusion,
                                size_t count) {
    *attack =
        (dk_label_attack){classes, collusion, count, .truth = calloc(2 * count, sizeof(uint32_t))};
    if (!attack->truth)
        return dk_fail_memory();
    attack->guesses = attack->truth + count;
    for (size_t i = 0; i < count; i++)
        attack->guesses[i] = DK_NO_GUESS;
    return DK_OK;
}

void dk_labels_attack_release(dk_label_attack *attack) {
    dk_free_secret(attack->truth, 2 * attack->count * sizeof(uint32_t));
    *attack = (dk_label_attack){0};
}

/* The first other shares, up to one for each noise, of a coalition around the holder of `share`. */
static size_t pool_shares(const dk_observation *observation, size_t share, size_t collusion,
                          dk_masked *base) {
    size_t members[DK_MAX_SHARES] = {observation->shares[share].domain};
    size_t size = 1;
    size_t count = 0;
    for (size_t j = 0; j < observation->share_count && count < collusion; j++) {
        size_t member = 0;
        while (member < size && members[member] != observation->shares[j].domain)
            member++;
        if (member == size && size < collusion)
            members[size++] = observation->shares[j].domain;
        if (member < size && j != share)
            base[count++] = dk_masked_share(observation, j);
    }
    return count;
}

static dk_status guess(const dk_label_attack *attack, const dk_observation *observation,
                       size_t share, bool sign_is_known, uint32_t *label) {
    const size_t length = dk_layout_elements(&observation->layout);
    const size_t channels = observation->layout.channels;
    DK_AUTO_FREE double *values = dk_alloc(length, sizeof(double));
    if (!values)
        return dk_fail_memory();
    dk_masked base[DK_MAX_SHARES];
    if (observation->modular)
        dk_unmask(base, pool_shares(observation, share, attack->collusion, base),
                  dk_masked_share(observation, share), length, values);
    for (size_t at = 0; !observation->modular && at < length; at++)
        values[at] = ((const float *)observation->shares[share].values)[at];
    double least = INFINITY;
    *label = 0;
    for (size_t candidate = 0; candidate < attack->classes; candidate++) {
        double sum = 0;
        for (size_t at = candidate * (channels / attack->classes); at < length; at += channels)
            sum += values[at];
        sum = sign_is_known ? sum : -fabs(sum);
        if (sum < least) {
            least = sum;
            *label = (uint32_t)candidate;
        }
    }
    return DK_OK;
}

static bool is_open(const dk_label_attack *attack, size_t sample) {
    return sample < attack->count && attack->guesses[sample] == DK_NO_GUESS;
}

dk_status dk_labels_attack_round(dk_label_attack *attack, const dk_observation *observation,
                                 size_t first) {
    /* With public weights the first shares are masks alone. */
    const size_t masks = observation->modular && !observation->hidden_k ? attack->collusion : 0;
    size_t made = 0;
    for (size_t i = 0; i < observation->secret_count; i++) {
        if (!is_open(attack, first + i))
            continue;
        DK_TRY(guess(attack, observation, masks + i, true, &attack->guesses[first + i]));
        made++;
    }
    attack->rounds += made > 0;
    attack->widest = DK_MAX(attack->widest, made);
    return DK_OK;
}

dk_status dk_labels_attack_share(dk_label_attack *attack, const dk_observation *observation,
                                 size_t sample, size_t member, size_t k) {
    if (!is_open(attack, sample))
        return DK_OK;
    attack->rounds += member == 0;
    attack->widest = DK_MAX(attack->widest, k);
    return guess(attack, observation, 0, observation->modular, &attack->guesses[sample]);
}

dk_label_score dk_labels_attack_score(const dk_label_attack *attack) {
    dk_label_score score = {0};
    for (size_t i = 0; i < attack->count; i++) {
        score.guessed += attack->guesses[i] != DK_NO_GUESS;
        score.right += attack->guesses[i] == attack->truth[i];
    }
    score.threshold =
        dk_critical_hits(score.guessed, attack->classes, attack->rounds, attack->widest);
    return score;
}
