/* oneDNN 3's interface, on oneDNN 2 as well. For onednn.c only. */
#ifndef DK_OPS_PRODUCT_ONEDNN_VERSIONS_H
#define DK_OPS_PRODUCT_ONEDNN_VERSIONS_H

#include <dnnl.h>
#include <dnnl_debug.h>
#include <stdlib.h>

#include "base/memory.h"

#if DNNL_VERSION_MAJOR >= 3

typedef dnnl_memory_desc_t memory_desc;
typedef const_dnnl_memory_desc_t const_memory_desc;

#else

typedef dnnl_memory_desc_t *memory_desc;
typedef const dnnl_memory_desc_t *const_memory_desc;

#if DNNL_VERSION_MINOR < 4 /* its arithmetic is always strict */
#define dnnl_primitive_attr_set_fpmath_mode(attributes, mode) dnnl_success
#endif

static inline dnnl_status_t dnnl_memory_desc_clone(memory_desc *copy, const_memory_desc original) {
    *copy = dk_alloc(1, sizeof **copy);
    if (!*copy)
        return dnnl_out_of_memory;
    **copy = *original;
    return dnnl_success;
}

static inline void dnnl_memory_desc_destroy(memory_desc layout) {
    free(layout);
}

static inline dnnl_status_t dnnl_memory_desc_create_with_tag(memory_desc *layout, int rank,
                                                             const dnnl_dims_t dims,
                                                             dnnl_data_type_t type,
                                                             dnnl_format_tag_t tag) {
    dnnl_memory_desc_t made;
    const dnnl_status_t status = dnnl_memory_desc_init_by_tag(&made, rank, dims, type, tag);
    return status ? status : dnnl_memory_desc_clone(layout, &made);
}

static inline dnnl_status_t dnnl_inner_product_forward_primitive_desc_create(
    dnnl_primitive_desc_t *kernel, dnnl_engine_t cpu, dnnl_prop_kind_t kind, const_memory_desc in,
    const_memory_desc weights, const_memory_desc bias, const_memory_desc out,
    const_dnnl_primitive_attr_t attributes) {
    dnnl_inner_product_desc_t op;
    const dnnl_status_t status =
        dnnl_inner_product_forward_desc_init(&op, kind, in, weights, bias, out);
    return status ? status : dnnl_primitive_desc_create(kernel, &op, attributes, cpu, NULL);
}

static inline dnnl_status_t dnnl_inner_product_backward_weights_primitive_desc_create(
    dnnl_primitive_desc_t *kernel, dnnl_engine_t cpu, const_memory_desc in,
    const_memory_desc weights, const_memory_desc bias, const_memory_desc out,
    const_dnnl_primitive_desc_t hint, const_dnnl_primitive_attr_t attributes) {
    dnnl_inner_product_desc_t op;
    const dnnl_status_t status =
        dnnl_inner_product_backward_weights_desc_init(&op, in, weights, bias, out);
    return status ? status : dnnl_primitive_desc_create(kernel, &op, attributes, cpu, hint);
}

static inline dnnl_status_t dnnl_convolution_forward_primitive_desc_create(
    dnnl_primitive_desc_t *kernel, dnnl_engine_t cpu, dnnl_prop_kind_t kind, dnnl_alg_kind_t method,
    const_memory_desc in, const_memory_desc weights, const_memory_desc bias, const_memory_desc out,
    const dnnl_dims_t strides, const dnnl_dims_t gaps, const dnnl_dims_t before,
    const dnnl_dims_t after, const_dnnl_primitive_attr_t attributes) {
    dnnl_convolution_desc_t op;
    const dnnl_status_t status = dnnl_dilated_convolution_forward_desc_init(
        &op, kind, method, in, weights, bias, out, strides, gaps, before, after);
    return status ? status : dnnl_primitive_desc_create(kernel, &op, attributes, cpu, NULL);
}

static inline dnnl_status_t dnnl_convolution_backward_weights_primitive_desc_create(
    dnnl_primitive_desc_t *kernel, dnnl_engine_t cpu, dnnl_alg_kind_t method, const_memory_desc in,
    const_memory_desc weights, const_memory_desc bias, const_memory_desc out,
    const dnnl_dims_t strides, const dnnl_dims_t gaps, const dnnl_dims_t before,
    const dnnl_dims_t after, const_dnnl_primitive_desc_t hint,
    const_dnnl_primitive_attr_t attributes) {
    dnnl_convolution_desc_t op;
    const dnnl_status_t status = dnnl_dilated_convolution_backward_weights_desc_init(
        &op, method, in, weights, bias, out, strides, gaps, before, after);
    return status ? status : dnnl_primitive_desc_create(kernel, &op, attributes, cpu, hint);
}

#endif
#endif
