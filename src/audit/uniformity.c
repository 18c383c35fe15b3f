#include "audit/uniformity.h"

#include <float.h>

#include "audit/statistics.h"
#include "base/memory.h"

#define BINS 64
#define REMEMBERED 4096 /* elements of a domain's previous share */

typedef struct tally {
    size_t bins[DK_PROBE_COUNT][BINS];
    double slack; /* how far from uniform sound float shares may be */
} tally;

typedef struct memory {
    double places[REMEMBERED];
    size_t count;
} memory;

struct dk_uniformity {
    size_t layers, domains;
    tally **tallies; /* [layers][domains], made on first need */
    memory *previous;
    size_t tally_count;
};

dk_status dk_uniformity_new(size_t layers, size_t domains, dk_uniformity **uniformity) {
    dk_uniformity *made = *uniformity = calloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    *made = (dk_uniformity){layers, domains, calloc(layers * domains, sizeof(tally *)),
                            calloc(domains, sizeof(memory)), 0};
    if (made->tallies && made->previous)
        return DK_OK;
    dk_uniformity_free(made);
    *uniformity = NULL;
    return dk_fail_memory();
}

void dk_uniformity_free(dk_uniformity *uniformity) {
    if (!uniformity)
        return;
    for (size_t i = 0; uniformity->tallies && i < uniformity->layers * uniformity->domains; i++)
        free(uniformity->tallies[i]);
    free(uniformity->tallies);
    free(uniformity->previous);
    free(uniformity);
}

/* Where an element falls in the distribution that its noise should have. */
static double place_of(const dk_seen_share *share, bool modular, size_t at) {
    if (modular)
        return ((const uint32_t *)share->values)[at] / (double)DK_MODULUS;
    return dk_normal_cdf((((const float *)share->values)[at] - share->mean) / share->deviation);
}

static void count(size_t *bins, double place) {
    bins[place > 0 ? (size_t)DK_MIN(place * BINS, BINS - 1) : 0]++;
}

/* Wrapped so that equal places land at a quarter. Places that differ a little in either direction
 * then pile up together, where at 0 they would split between the ends. */
static double difference(double a, double b) {
    const double shifted = a - b + 0.25;
    return shifted + (shifted < 0) - (shifted >= 1);
}

static void add_share(tally *into, memory *previous, const dk_seen_share *share, bool modular,
                      size_t length) {
    double before = 0;
    for (size_t at = 0; at < length; at++) {
        const double place = place_of(share, modular, at);
        count(into->bins[DK_PROBE_VALUES], place);
        if (at % 2)
            count(into->bins[DK_PROBE_NEIGHBOURS], difference(place, before));
        before = place;
        /* Folded, because a mixing matrix can give the same noise either sign. */
        const double folded = modular ? place : fabs(2 * place - 1);
        if (at < previous->count)
            count(into->bins[DK_PROBE_REPEATS], difference(folded, previous->places[at]));
        if (at < REMEMBERED)
            previous->places[at] = folded;
    }
    previous->count = DK_MIN(length, REMEMBERED);
}

dk_status dk_uniformity_add(dk_uniformity *uniformity, size_t layer,
                            const dk_observation *observation) {
    for (size_t j = 0; j < observation->share_count; j++) {
        const dk_seen_share *share = &observation->shares[j];
        tally **slot = &uniformity->tallies[layer * uniformity->domains + share->domain];
        if (!*slot) {
            *slot = calloc(1, sizeof **slot);
            if (!*slot)
                return dk_fail_memory();
            uniformity->tally_count++;
        }
        if (!observation->modular) {
            const double rounding = FLT_EPSILON * fabs(share->mean) / share->deviation;
            (*slot)->slack = fmax((*slot)->slack, dk_observation_trace(observation) + rounding);
        }
        add_share(*slot, &uniformity->previous[share->domain], share, observation->modular,
                  dk_layout_elements(&observation->layout));
    }
    return DK_OK;
}

static size_t total(const size_t *bins) {
    size_t sum = 0;
    for (size_t i = 0; i < BINS; i++)
        sum += bins[i];
    return sum;
}

static double strain(const size_t *bins, double slack, size_t tries) {
    const size_t draws = total(bins);
    if (draws == 0)
        return 0;
    double gap = 0;
    size_t below = 0;
    for (size_t i = 0; i < BINS; i++) {
        below += bins[i];
        gap = fmax(gap, fabs((double)below / (double)draws - (double)(i + 1) / BINS));
    }
    return gap / (dk_critical_gap(draws, tries) + slack);
}

dk_layer_uniformity dk_uniformity_judge(const dk_uniformity *uniformity, size_t layer) {
    dk_layer_uniformity result = {.passed = true};
    for (size_t domain = 0; domain < uniformity->domains; domain++) {
        const tally *seen = uniformity->tallies[layer * uniformity->domains + domain];
        if (!seen)
            continue;
        result.elements += total(seen->bins[DK_PROBE_VALUES]);
        for (size_t probe = 0; probe < DK_PROBE_COUNT; probe++) {
            const double found =
                strain(seen->bins[probe], seen->slack, uniformity->tally_count * DK_PROBE_COUNT);
            result.strain[probe] = fmax(result.strain[probe], found);
            result.passed &= found <= 1;
        }
    }
    return result;
}
