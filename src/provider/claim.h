/* Chooses the *partitions* of ONNX Runtime's graph that we run. Each is a connected set of nodes
 * with a layer that is worth offloading. */
#ifndef DK_PROVIDER_CLAIM_H
#define DK_PROVIDER_CLAIM_H

#include "offload/worker_list.h"
#include "provider/view.h"

#define DK_WHY_MAGNIFIED "what follows it magnifies rounding"

typedef struct dk_claim_node {
    int partition;     /* the index of that partition's first node, or DK_NONE */
    const char *why;   /* a layer that workers could compute is kept; or NULL */
    bool would_leak;   /* that is the reason */
    bool leaks;        /* it is offloaded although its shape depends on the data */
    bool ends_model;   /* it is the last layer before an output */
    bool wanted;       /* a layer that is to be offloaded */
    double multiplies; /* of a layer, on usual lengths */
} dk_claim_node;

/* Fills one entry for each node. The view must have been through leaks.h and sensitivity.h. */
DK_MUST_USE dk_status dk_claim(const dk_view *view, const dk_options *options,
                               const dk_worker_list *workers, dk_claim_node *claims);

/* Whether the layers that end the model must stay on the trusted side. */
bool dk_keeps_last_layers(const dk_options *options, const dk_policy *policy);

/* Whether `keep` names the node, or the one that ONNX Runtime made it from. */
bool dk_names_node(const char *keep, const dk_view_node *node);

#endif
