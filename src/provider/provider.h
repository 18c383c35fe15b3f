/* The provider of one ONNX Runtime session. */
#ifndef DK_PROVIDER_PROVIDER_H
#define DK_PROVIDER_PROVIDER_H

#include <pthread.h>

#include "base/process.h"
#include "provider/matrix_store.h"
#include "provider/ort.h"
#include "provider/partition.h"

/* A partition as ONNX Runtime sees it: one node. */
typedef struct dk_fused_node {
    OrtNodeComputeInfo base;
    struct dk_provider *provider;
    dk_partition partition;
    /* The rest is in the arena of the partition's model. */
    const char *name;
    /* For each of the partition's ports, its place among the node's, and its tensor in a run. */
    size_t *input_places, *output_places;
    dk_named_tensor *inputs;
    void **outputs;
    size_t body; /* numbers the body of If, Loop or Scan that it is in; 0 for the main graph */

    /* For branches.h. */
    dk_text_list layers; /* that are worth offloading */
    bool magnifies;      /* the rounding of one of its inputs */
    const char *why_kept;
    bool would_leak; /* that is the reason */

    struct dk_fused_node *next; /* in the order that a run reaches them, as far as that is known */
} dk_fused_node;

typedef struct dk_provider {
    OrtEp base;
    const OrtLogger *logger;
    dk_process owner;
    dk_resources resources;
    dk_matrix_store matrices;
    /* ONNX Runtime would go on without us after a failure in its first two calls, and Python would
     * too. So the failure waits here for Compile, where it ends the session. */
    dk_failure failure, unknown_name;
    json_t *claims;      /* of the last graph: what Compile must know of each value */
    size_t graphs, body; /* those shown so far; and the last one, as in dk_fused_node */
    bool in_branch;
    bool has_cache;       /* the model is a decoder that returns its keys and values */
    json_t *gains;        /* of the last graph; see gains.h */
    json_t *initializers; /* the bytes of each, as ONNX Runtime showed them */
    json_t *kept;         /* why, for each layer that workers could compute but do not */
    bool leaks;           /* workers see a shape that depends on the data */
    /* On usual lengths: of the layers that we know, of those in partitions, and of those
     * that are to be offloaded. */
    double multiplies, claimed_multiplies, wanted_multiplies;

    pthread_mutex_t lock; /* guards the resources, the partitions and all that follows */
    dk_fused_node *nodes;
    bool runs_in_parallel; /* ONNX Runtime has run one of them on a thread of its own */
    size_t runs, samples, runs_under_way;
    dk_times setup, running, running_since;
} dk_provider;

#endif
