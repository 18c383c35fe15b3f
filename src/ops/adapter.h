/* Low-rank adapters (LoRA): a layer's output gains scale * x A' B. */
#ifndef DK_OPS_ADAPTER_H
#define DK_OPS_ADAPTER_H

#include <stddef.h>

typedef struct dk_adapter {
    size_t inputs, outputs, rank;
    float scale;
    const float *factors; /* A as [rank][inputs], then B as [rank][outputs] */
    const float *turned;  /* from dk_adapter_turn */
} dk_adapter;

static inline size_t dk_adapter_floats(const dk_adapter *adapter) {
    return adapter->rank * (adapter->inputs + adapter->outputs);
}

/* Writes the transposes of both factors. */
void dk_adapter_turn(const dk_adapter *adapter, float *turned);

/* The most in one call. So few stay in the cache from one product to the next. */
#define DK_ADAPTER_ROWS 24

typedef struct dk_adapter_rows {
    size_t count;
    const float *input;
    float *output;      /* or its gradient, which is only read */
    size_t output_step; /* from one row to the next */
} dk_adapter_rows;

/* Adds to the output. */
void dk_adapter_forward(const dk_adapter *adapter, dk_adapter_rows rows);
/* Adds to both gradients. That of the input may be NULL. */
void dk_adapter_backward(const dk_adapter *adapter, dk_adapter_rows rows, float *factors_gradient,
                         float *input_gradient);

/* Writes the adapted layer's weights. Both are [outputs][inputs], and do not overlap. */
void dk_adapter_merge(const dk_adapter *adapter, const float *weights, float *merged);

#endif
