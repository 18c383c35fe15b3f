/* Tests that what each domain receives at each layer is distributed as pure noise. */
#ifndef DK_AUDIT_UNIFORMITY_H
#define DK_AUDIT_UNIFORMITY_H

#include "audit/observation.h"

/* Each maps elements to [0, 1), where they must be uniform. */
typedef enum dk_probe {
    DK_PROBE_VALUES,
    DK_PROBE_NEIGHBOURS, /* the difference of two adjacent elements */
    DK_PROBE_REPEATS,    /* the difference from the domain's previous share, at any layer */
    DK_PROBE_COUNT
} dk_probe;

typedef struct dk_uniformity dk_uniformity;

DK_MUST_USE dk_status dk_uniformity_new(size_t layers, size_t domains, dk_uniformity **uniformity);
void dk_uniformity_free(dk_uniformity *uniformity);

/* Float shares must have noise. */
DK_MUST_USE dk_status dk_uniformity_add(dk_uniformity *uniformity, size_t layer,
                                        const dk_observation *observation);

typedef struct dk_layer_uniformity {
    size_t elements; /* that all domains received */
    /* Kolmogorov's distance in the worst domain, over what chance allows: above 1 fails. */
    double strain[DK_PROBE_COUNT];
    bool passed;
} dk_layer_uniformity;

dk_layer_uniformity dk_uniformity_judge(const dk_uniformity *uniformity, size_t layer);

#endif
