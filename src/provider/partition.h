/* One claimed part of the graph: a small model of its own, planned and run by infer/. */
#ifndef DK_PROVIDER_PARTITION_H
#define DK_PROVIDER_PARTITION_H

#include "model/model.h"
#include "provider/resources.h"

/* All that depends on the shapes of the inputs. */
typedef struct dk_partition_plan {
    dk_graph *graph;
    dk_schedule schedule;
    dk_layer *layers;
    dk_context *contexts;
} dk_partition_plan;

/* Start from zero, and set the first group of fields. */
typedef struct dk_partition {
    dk_model *model;   /* which it owns */
    dk_port *declared; /* the model's inputs as ONNX Runtime expects them; in the model's arena */
    /* The names of its layers to keep as the last before an output of the whole model. */
    dk_text_list last_layers;
    bool batched;       /* their first axis counts the samples of the whole model */
    bool convolves;     /* so their first axis counts images */
    bool feeds_a_layer; /* each of its outputs does, further on */

    dk_partition_plan *plan;                 /* NULL until shapes are known */
    double multiplies, offloaded_multiplies; /* of all runs */
    double most_nats;
} dk_partition;

/* Each takes the model's inputs in its order. */

/* Plans for their shapes, unless it has. Layers that workers already hold are not sent again. */
DK_MUST_USE dk_status dk_partition_prepare(dk_partition *partition, dk_resources *resources,
                                           const dk_named_tensor *inputs);
/* For inputs of which one has no elements, so that there is nothing to run. */
DK_MUST_USE dk_status dk_partition_empty_shapes(const dk_partition *partition,
                                                const dk_named_tensor *inputs, dk_shape *outputs);
/* After dk_partition_prepare. With no `outputs` it runs on zeros, only for the traffic. A failure
 * that workers must not notice is left in `deferred`, unless that holds one. */
DK_MUST_USE dk_status dk_partition_run(dk_partition *partition, dk_resources *resources,
                                       const dk_named_tensor *inputs, float *const *outputs,
                                       dk_failure *deferred);
void dk_partition_release(dk_partition *partition, dk_resources *resources);

#endif
