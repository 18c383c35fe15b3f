/* What a graph owns, for graph.c and finish.c. */
#ifndef DK_MODEL_GRAPH_STORAGE_H
#define DK_MODEL_GRAPH_STORAGE_H

#include "model/arena.h"
#include "model/graph.h"
#include "model/walk.h"
#include "model/weight_store.h"

struct dk_graph_storage {
    dk_graph graph;
    dk_arena arena;
};

typedef struct dk_stored_weights {
    const void *data;
    dk_walk walk;                 /* whose first axis is the output channels */
    const dk_weight_store *store; /* unless NULL, `data` cannot be read */
} dk_stored_weights;

static inline dk_status dk_refuse_parameters(const dk_node *node) {
    return dk_fail(DK_ERR_INPUT,
                   "%s '%s' has NaN or infinite weights; export the model from a good checkpoint",
                   node->onnx_type, node->name);
}

#endif
