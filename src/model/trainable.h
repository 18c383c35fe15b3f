/* A model as training sees it: a graph in which no parameter is folded into another, the parameters
 * that its nodes read, and the way back to an ONNX file. */
#ifndef DK_MODEL_TRAINABLE_H
#define DK_MODEL_TRAINABLE_H

#include "base/file.h"
#include "model/graph.h"
#include "ops/adapter.h"

#define DK_NO_PARAMETER (-1)

typedef enum dk_parameter_role {
    DK_ROLE_WEIGHTS,
    DK_ROLE_BIAS,
    DK_ROLE_SCALE, /* of a batch norm or a layer norm */
    DK_ROLE_MEAN,
    DK_ROLE_VARIANCE,
    DK_ROLE_OPERAND, /* of a DK_OP_BINARY, such as the slopes of a PRelu, or a table */
    DK_ROLE_ADAPTER, /* as ops/adapter.h lays it out; it belongs to weights, not to a node */
    DK_ROLE_COUNT
} dk_parameter_role;

typedef struct dk_parameter {
    const char *name, *node_name; /* in the file */
    const char *module;           /* PyTorch's path of the layer, or NULL */
    dk_parameter_role role;
    size_t count;
    float *values;  /* in the graph's layout */
    size_t fan_in;  /* of weights */
    bool in_head;   /* belongs to the last linear layer, or comes after it */
    bool is_table;  /* an embedding, or the like */
    bool is_matrix; /* the weights of a Gemm or MatMul */
    bool is_fixed;  /* stands for weights that cannot be written back, so it is empty and must be
                       frozen */
    int adapter;    /* of weights: a parameter, or DK_NO_PARAMETER */
} dk_parameter;

#define DK_MOST_PARTS 3

typedef enum dk_learner_kind {
    DK_LEARNER_PLAIN,
    DK_LEARNER_NORM,   /* a DK_OP_AFFINE that stands for a batch norm */
    DK_LEARNER_DROPOUT /* a DK_OP_ACTIVATION that does nothing in inference */
} dk_learner_kind;

/* What training adds to a node. A parameter takes the place of the node's own constant. */
typedef struct dk_learner {
    dk_learner_kind kind;
    int parameters[DK_ROLE_COUNT]; /* by role, or DK_NO_PARAMETER */
    int operand;                   /* the input that DK_ROLE_OPERAND stands for */
    float epsilon, momentum;       /* a running statistic keeps `momentum` of itself */
    float ratio;                   /* of dropout */
    /* The weights whose outputs a linear node gives, side by side. Several are all frozen. */
    int parts[DK_MOST_PARTS], part_count;
} dk_learner;

typedef struct dk_trainable {
    dk_graph *graph;      /* whose linear nodes have a scale of 1 */
    dk_learner *learners; /* one for each node */
    dk_parameter *parameters;
    size_t parameter_count;
    int head,
        vocabulary; /* the last layer's weights, and the table of tokens that it scores, if any */
    bool tied;      /* the two were equal in the file */
    size_t adapter_rank;
    float adapter_scale;
    size_t bytes; /* that it and its model hold */
    struct dk_trainable_source *source;
} dk_trainable;

typedef struct dk_trainable_request {
    const dk_model *model; /* must outlive the result */
    const dk_shape *sample;
    /* In place of `sample`: one for each of the model's inputs, in order, with a batch of one.
     * Only shapes are read. The graph takes integers as floats. */
    const dk_named_tensor *inputs;
    size_t classes;       /* of a new head, whose parameters are zero; 0 keeps the model's */
    double dropout;       /* negative keeps the model's */
    bool for_adapters;    /* nothing before the head will be trained, so layers may be merged */
    dk_notice_fn *notice; /* hears of weights that cannot be trained */
    void *user;
} dk_trainable_request;

DK_MUST_USE dk_status dk_trainable_build(const dk_trainable_request *request,
                                         dk_trainable **trainable);
void dk_trainable_free(dk_trainable *trainable);

/* Gives `weights`, a matrix, an adapter of zeros. Set the model's rank and scale first. */
DK_MUST_USE dk_status dk_trainable_add_adapter(dk_trainable *trainable, size_t weights);
/* Of weights that have one. */
dk_adapter dk_trainable_adapter(const dk_trainable *trainable, const dk_parameter *weights);
/* For a `tied` model: from now on the head reads and trains the table. */
void dk_trainable_tie_head(dk_trainable *trainable);

/* Sets an entry of the written model's metadata. NULL removes it. */
DK_MUST_USE dk_status dk_trainable_annotate(dk_trainable *trainable, const char *key,
                                            const char *value);

/* Writes the model for inference, with the parameters' present values and the adapters merged. */
DK_MUST_USE dk_status dk_trainable_write(dk_trainable *trainable, dk_output *output);

#endif
