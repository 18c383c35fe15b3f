/* One channels-last convolution or matrix product in oneDNN, with its weights packed. */
#ifndef DK_OPS_PRODUCT_ONEDNN_H
#define DK_OPS_PRODUCT_ONEDNN_H

#include <stdbool.h>

#include "base/conv.h"
#include "ops/product/workspace.h"

typedef struct dk_onednn dk_onednn;

typedef enum dk_onednn_types {
    DK_ONEDNN_FLOAT,
    DK_ONEDNN_INT8 /* uint8 inputs, int8 weights, int32 outputs */
} dk_onednn_types;

/* False if a pad is as wide as the kernel, or if the output stops short of the input's end. */
bool dk_onednn_takes(const dk_conv *conv);
/* Whether oneDNN may use instructions that add 8-bit products straight into 32 bits. */
bool dk_onednn_has_vnni(void);

DK_MUST_USE dk_status dk_onednn_new(const dk_conv *conv, dk_onednn_types types, const void *weights,
                                    dk_onednn **layer);
void dk_onednn_free(dk_onednn *layer);
size_t dk_onednn_bytes(const dk_onednn *layer);

/* Safe from several threads at once. Uses DK_SCRATCH_ONEDNN. */
DK_MUST_USE dk_status dk_onednn_run(dk_onednn *layer, dk_workspace *workspace, const void *input,
                                    size_t items, void *output);

/* As dk_product_gradient, in float. Uses DK_SCRATCH_ONEDNN. */
DK_MUST_USE dk_status dk_onednn_gradient(dk_workspace *workspace, const dk_conv *conv,
                                         const float *input, const float *output_gradient,
                                         size_t items, float *weight_gradient);

#endif
