/* One of ONNX Runtime's graphs as plain arrays. It borrows names and weights from that graph. */
#ifndef DK_PROVIDER_VIEW_H
#define DK_PROVIDER_VIEW_H

#include <jansson.h>

#include "model/model.h"
#include "provider/ort.h"

#define DK_NONE (-1)
#define DK_MATMUL_NBITS "com.microsoft.MatMulNBits"

typedef struct dk_view_value {
    /* As declared or inferred, which may be wrong. The rank is -1 for a scalar too, since ONNX
     * Runtime does not tell it from an unknown shape. */
    dk_port port;
    bool is_constant; /* an initializer that no run can override, or what follows */
    /* The transpose of such a matrix, for one product, as with tied embeddings. It has no data. */
    bool is_transposed;
    const void *data; /* of an initializer of float32, float16, int64 or uint8 */
    size_t bytes;     /* of any initializer */
    int producer;     /* or DK_NONE */
    size_t readers;
    bool is_output;

    /* What depends on the values of the model's inputs; see leaks.h. */
    bool secret_values, secret_shape;
    /* See sensitivity.h. */
    bool magnified, feeds_a_layer, shown;
    int last_layer;
} dk_view_value;

typedef struct dk_view_node {
    const OrtNode *handle;
    const char *name, *type, *domain;
    bool taken;            /* by a provider */
    bool ours;             /* it is one of our partitions */
    int *inputs, *outputs; /* DK_NONE for one that is left out */
    /* After its own inputs come the values that its bodies read. */
    size_t input_count, read_count, output_count;
    struct dk_view *bodies;
    size_t body_count;
} dk_view_node;

typedef struct dk_view {
    dk_arena arena;
    bool is_body;       /* of If, Loop or Scan */
    bool is_branch;     /* of If */
    bool runs_publicly; /* see leaks.h */
    int64_t opset;
    dk_port first_input;
    dk_view_node *nodes; /* in running order */
    int node_count;
    dk_view_value *values;
    size_t value_count, value_capacity;
    int *outputs;
    size_t output_count;
    json_t *by_name;
} dk_view;

/* Release the view whatever the result. */
DK_MUST_USE dk_status dk_view_read(const OrtGraph *graph, dk_view *view);
void dk_view_release(dk_view *view);

/* DK_NONE if there is no such value. */
int dk_view_find(const dk_view *view, const char *name);
/* NULL for one that is left out. */
dk_view_value *dk_view_input(const dk_view *view, const dk_view_node *node, size_t index);
dk_view_value *dk_view_output(const dk_view *view, const dk_view_node *node, size_t index);

/* Whether the node's operator is among `types`, which are separated by spaces. Those outside the
 * standard domain are written as "domain.Type". */
bool dk_view_is(const dk_view_node *node, const char *types);
/* The weights of a convolution or matrix product, or NULL unless just one operand is constant. */
const dk_view_value *dk_view_weights(const dk_view *view, const dk_view_node *node);
/* Whether it is float32 or float16, which we compute as float32. */
bool dk_view_is_real(const dk_view_value *value);
/* These two are for a real value with data. */
bool dk_view_is_finite(const dk_view_value *value);
void dk_view_read_reals(const dk_view_value *value, size_t first, size_t count, float *to);
/* Whether the graph returns a key-value cache, by the names that exporters give it. */
bool dk_view_has_cache(const dk_view *view);
/* Whether the value's first axis is declared to be that of the graph's first input. */
bool dk_view_starts_with_batch(const dk_view *view, const dk_view_value *value);
int64_t dk_view_attribute(const dk_view_node *node, const char *name, int64_t otherwise);

#endif
