/* The ways to compute a product. dk_product_new takes the first that suits the CPU and the layer.
 */
#ifndef DK_OPS_PRODUCT_METHOD_H
#define DK_OPS_PRODUCT_METHOD_H

#include <stdbool.h>

#include "ops/product.h"
#include "ops/product/workspace.h"

typedef struct dk_method {
    const char *name;
    /* Leaves `*layer` NULL to decline. After a failure, the caller releases `*layer`. */
    dk_status (*pack)(const dk_conv *conv, dk_numbers numbers, const void *weights, void **layer,
                      size_t *bytes);
    void (*release)(void *layer);
    dk_status (*run)(void *layer, dk_workspace *workspace, const void *input, size_t items,
                     void *output);
} dk_method;

/* Any numbers, for the layers that dk_depthwise_takes. */
extern const dk_method dk_method_depthwise;
bool dk_depthwise_takes(const dk_conv *conv);

/* Float. The first declines odd geometry, and the second declines nothing. */
extern const dk_method dk_method_onednn, dk_method_direct;

/* Modular. The first is exact only if dk_int8_is_exact or every weight is within 64 of zero; the
 * second declines nothing. */
extern const dk_method dk_method_int8, dk_method_int16;

/* Modular, for matrices with int16 weights of the sizes that the schemes round to. The second is
 * for tests. */
extern const dk_method dk_method_halves, dk_method_halves_without_vnni;

/* Whether oneDNN's 8-bit products are free of saturation here. */
bool dk_int8_is_exact(void);
/* The experiment behind that, with weights up to `largest_weight` either side of zero. */
bool dk_int8_passes_probe(int largest_weight);

/* dk_product_new by one method. `*product` is NULL if the method declines. */
DK_MUST_USE dk_status dk_product_new_by(const dk_method *method, const dk_conv *conv,
                                        dk_numbers numbers, const void *weights,
                                        dk_product **product);

/* The cases of dk_product_gradient, for one item or more. */
DK_MUST_USE dk_status dk_depthwise_gradient(dk_workspace *workspace, const dk_conv *conv,
                                            dk_numbers numbers, const uint32_t *input,
                                            const uint32_t *output_gradient, size_t items,
                                            uint32_t *weight_gradient);
DK_MUST_USE dk_status dk_float_gradient(dk_workspace *workspace, const dk_conv *conv,
                                        const float *input, const float *output_gradient,
                                        size_t items, float *weight_gradient);
DK_MUST_USE dk_status dk_int16_gradient(dk_workspace *workspace, const dk_conv *conv,
                                        const uint32_t *input, const uint32_t *output_gradient,
                                        size_t items, uint32_t *weight_gradient);

#endif
