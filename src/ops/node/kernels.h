/* The operators behind ops/node.h. Each family has a file and a table of its own. */
#ifndef DK_OPS_NODE_KERNELS_H
#define DK_OPS_NODE_KERNELS_H

#include "base/isa.h"
#include "ops/graph.h"

typedef struct dk_activation_kernels {
    void (*forward)(const dk_activation *activation, const float *input, float *output,
                    size_t count);
} dk_activation_kernels;
DK_SIMD_DECLARE(dk_activation_kernels, dk_activation_kernels);

typedef struct dk_tensor_view {
    const dk_shape *shape;
    const float *data;
} dk_tensor_view;

typedef struct dk_elementwise_kernels {
    void (*affine)(const dk_affine_params *affine, const float *input, float *output, size_t count);
    void (*binary)(dk_binary_kind kind, dk_tensor_view a, dk_tensor_view b, const dk_shape *shape,
                   float *output);
} dk_elementwise_kernels;
DK_SIMD_DECLARE(dk_elementwise_kernels, dk_elementwise_kernels);

typedef struct dk_pool_kernels {
    void (*forward)(const dk_pool_params *pool, const float *input, float *output);
} dk_pool_kernels;
DK_SIMD_DECLARE(dk_pool_kernels, dk_pool_kernels);

typedef struct dk_axis_kernels {
    void (*reduce)(const dk_reduce_params *reduce, const float *input, float *output);
    void (*softmax)(const dk_softmax_params *softmax, const float *input, float *output);
} dk_axis_kernels;
DK_SIMD_DECLARE(dk_axis_kernels, dk_axis_kernels);

/* Where matrix `index` of the stack starts. */
static inline int64_t dk_stack_offset(const dk_matmul_params *p, const dk_permute_params *strides,
                                      size_t index) {
    int64_t offset = strides->offset;
    for (int axis = p->stack.rank - 1; axis >= 0; index /= (size_t)p->stack.dims[axis--])
        offset += (int64_t)(index % (size_t)p->stack.dims[axis]) * strides->strides[axis];
    return offset;
}

typedef struct dk_matmul_kernels {
    void (*forward)(const dk_matmul_params *params, bool attention, const float *const *inputs,
                    float *output);
} dk_matmul_kernels;
DK_SIMD_DECLARE(dk_matmul_kernels, dk_matmul_kernels);

typedef struct dk_row_kernels {
    void (*norm)(const dk_norm_params *params, const float *input, float *output, size_t count);
    void (*blend)(const dk_blend_params *params, const float *input, float *output);
} dk_row_kernels;
DK_SIMD_DECLARE(dk_row_kernels, dk_row_kernels);

/* A negative index counts from the end. */
static inline size_t dk_index_place(float given, size_t length, bool *all_inside) {
    const double index = given + (given < 0 ? (double)length : 0);
    const bool inside = index >= 0 && index < (double)length;
    *all_inside &= inside;
    return inside ? (size_t)index : 0;
}

/* These four return false if a value was out of range, and then go on as if it were 0. */
bool dk_gather_forward(dk_axis axis, const float *table, dk_tensor_view indices, float *output);
bool dk_pick_forward(dk_axis axis, const float *table, dk_tensor_view indices, float *output);
bool dk_integer_forward(const dk_integer_params *params, const float *const *inputs, int count,
                        float *output);
bool dk_whole_forward(dk_whole_params range, const float *input, float *output, size_t count);
void dk_formula_forward(const dk_formula_params *params, const float *const *inputs, int count,
                        float *output);
void dk_scan_forward(const dk_scan_params *params, const float *input, float *output);
void dk_sort_forward(const dk_sort_params *params, const float *input, float *output);
void dk_local_norm_forward(const dk_local_norm_params *params, const float *input, float *output);
void dk_pool_index_forward(const dk_pool_params *pool, const float *input, float *output);

/* These only move elements. `shape` is the output's, which must not be empty. */
void dk_permute_forward(const dk_permute_params *permute, const float *input, const dk_shape *shape,
                        float *output);
void dk_pad_forward(const dk_pad_params *pad, dk_tensor_view input, const dk_shape *shape,
                    float *output);
/* The index that stands in for one that may be outside [0, length), or -1 for the fill. */
int64_t dk_pad_source(dk_pad_mode mode, int64_t index, int64_t length);

#endif
