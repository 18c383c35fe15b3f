/* Calls through a link, compared with the plain reference. They serve both transports. */
#ifndef DK_TESTS_EXCHANGE_CHECKS_H
#define DK_TESTS_EXCHANGE_CHECKS_H

#include "support/conv_cases.h"
#include "support/unit.h"
#include "wire/link.h"

#define PATIENT ((dk_timeout){.seconds = 60})
#define ROOMY ((dk_link_capacity){32 << 20, 32 << 20})

typedef struct test_layer {
    dk_layer_offer offer;
    int16_t *weights;
} test_layer;

/* Free its weights. */
test_layer random_layer(uint32_t handle, dk_conv conv, uint64_t seed);
/* Offers the layer and uploads it if need be. Returns whether the worker had it. */
bool give_layer(dk_link *link, const test_layer *layer);

/* Writes random shares to the link and describes their call. */
dk_call forward_call(dk_link *link, const test_layer *layer, size_t items, uint64_t seed);
/* The number of elements of the reply that differ from the reference. */
size_t wrong_outputs(const dk_call *call, const test_layer *layer);

/* Makes one call, and raises its outcome. */
dk_status call_one(dk_call *call, dk_timeout timeout);

/* Every geometry of conv_cases, in all three kinds of numbers. */
void check_products(dk_link *link);
/* With sent and with kept inputs. It ends by breaking the link. */
void check_gradients(dk_link *link);

#endif
