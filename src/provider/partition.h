/* One claimed part of the graph: a small model of its own, planned and run by infer/. */
#ifndef DK_PROVIDER_PARTITION_H
#define DK_PROVIDER_PARTITION_H

#include "model/model.h"
#include "provider/gains.h"
#include "provider/resources.h"

/* Start from zero, and set the first group of fields. */
typedef struct dk_partition {
    dk_model *model; /* which it owns; its ports are all float32 */
    /* In the model's arena: its inputs as ONNX Runtime expects them, and the outputs' types. */
    dk_port *declared;
    dk_type *output_types;
    /* The names of its layers that are the last before an output of the whole model. */
    dk_text_list last_layers;
    dk_head_gains gains;
    bool batched;       /* their first axis counts the samples of the whole model */
    bool convolves;     /* so their first axis counts images */
    bool feeds_a_layer; /* each of its outputs does, further on */
    bool in_branch;     /* so the other branch may have the same layers, for other lengths */
    bool offloads;      /* or else all its layers run on the trusted side */

    dk_partition_plan *plan;                 /* the current one; NULL until shapes are known */
    double multiplies, offloaded_multiplies; /* of all runs */
    double most_nats;
} dk_partition;

struct dk_partition_plan {
    const dk_partition *partition;
    dk_graph *graph;
    dk_schedule schedule;
    dk_layer *layers; /* copies; the last plan that has a layer releases it */
    dk_context *contexts;
    uint64_t last_use;
    dk_partition_plan *next; /* of the session's */
};

/* Runs the current plan on the model's inputs, in its order. With no `outputs` it runs on zeros,
 * only for the traffic. A failure that workers must not notice is left in `deferred`, unless that
 * holds one. */
DK_MUST_USE dk_status dk_partition_run(dk_partition *partition, dk_resources *resources,
                                       const dk_named_tensor *inputs, void *const *outputs,
                                       dk_failure *deferred);

#endif
