/* Linear layers at full speed on the CPU, without bias: what a CPU worker runs, and what the
 * trusted side runs when it offloads nothing. Modular results are exact; the last bits of float
 * results depend on the CPU. */
#ifndef DK_OPS_PRODUCT_H
#define DK_OPS_PRODUCT_H

#include "base/conv.h"
#include "ops/workspace.h"

/* A layer's packed weights. Several threads may run one at a time, each with its own workspace. */
typedef struct dk_product dk_product;

/* Copies the weights. `conv` must be valid. */
DK_MUST_USE dk_status dk_product_new(const dk_conv *conv, dk_numbers numbers, const void *weights,
                                     dk_product **product);
void dk_product_free(dk_product *product);
size_t dk_product_bytes(const dk_product *product);

/* A modular input of DK_MODULUS or more counts as its remainder. */
DK_MUST_USE dk_status dk_product_run(dk_product *product, dk_workspace *workspace,
                                     const void *input, size_t items, void *output);

/* The gradient of the weights, summed over the items and laid out like the weights. Unless
 * `numbers` is DK_NUMBERS_FLOAT, all three arrays are uint32 mod DK_MODULUS. */
DK_MUST_USE dk_status dk_product_gradient(dk_workspace *workspace, const dk_conv *conv,
                                          dk_numbers numbers, const void *input,
                                          const void *output_gradient, size_t items,
                                          void *weight_gradient);

/* The way modular products are computed on this CPU: "int8" or "int16". */
const char *dk_product_modular_method(void);

#endif
