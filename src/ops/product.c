#include "ops/product.h"

#include <stdlib.h>
#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "ops/direct.h"
#include "ops/product/method.h"

struct dk_product {
    const dk_method *method;
    void *layer;
    size_t bytes;
};

dk_status dk_product_new_by(const dk_method *method, const dk_conv *conv, dk_numbers numbers,
                            const void *weights, dk_product **product) {
    *product = NULL;
    dk_product *made = calloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    made->method = method;
    const dk_status status = method->pack(conv, numbers, weights, &made->layer, &made->bytes);
    if (status == DK_OK && made->layer)
        *product = made;
    else
        dk_product_free(made);
    return status;
}

dk_status dk_product_new(const dk_conv *conv, dk_numbers numbers, const void *weights,
                         dk_product **product) {
    const bool floats = numbers == DK_NUMBERS_FLOAT;
    const dk_method *const methods[] = {
        &dk_method_depthwise,
        &dk_method_halves,
        floats && dk_direct_is_fastest(conv) ? NULL
        : floats                             ? &dk_method_onednn
        : dk_int8_is_exact()                 ? &dk_method_int8
                                             : NULL,
        floats ? &dk_method_direct : &dk_method_int16,
    };
    *product = NULL;
    for (size_t i = 0; i < DK_COUNT(methods) && !*product; i++)
        if (methods[i])
            DK_TRY(dk_product_new_by(methods[i], conv, numbers, weights, product));
    return DK_OK;
}

void dk_product_free(dk_product *product) {
    if (product && product->layer)
        product->method->release(product->layer);
    free(product);
}

size_t dk_product_bytes(const dk_product *product) {
    return product->bytes;
}

dk_status dk_product_run(dk_product *product, dk_workspace *workspace, const void *input,
                         size_t items, void *output) {
    DK_IN_PHASE(DK_PHASE_PRODUCTS);
    if (items == 0)
        return DK_OK;
    return product->method->run(product->layer, workspace, input, items, output);
}

dk_status dk_product_gradient(dk_workspace *workspace, const dk_conv *conv, dk_numbers numbers,
                              const void *input, const void *output_gradient, size_t items,
                              void *weight_gradient) {
    DK_IN_PHASE(DK_PHASE_PRODUCTS);
    if (items == 0) {
        memset(weight_gradient, 0, dk_conv_weights(conv) * sizeof(uint32_t));
        return DK_OK;
    }
    if (dk_depthwise_takes(conv))
        return dk_depthwise_gradient(workspace, conv, numbers, input, output_gradient, items,
                                     weight_gradient);
    if (numbers == DK_NUMBERS_FLOAT)
        return dk_float_gradient(workspace, conv, input, output_gradient, items, weight_gradient);
    return dk_int16_gradient(workspace, conv, input, output_gradient, items, weight_gradient);
}

const char *dk_product_modular_method(void) {
    return dk_int8_is_exact() ? dk_method_int8.name : dk_method_int16.name;
}
