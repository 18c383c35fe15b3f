#include "exchange_checks.h"
#include "support/upload.h"

#include <math.h>

#include "base/memory.h"

static void fill_shares(uint32_t *shares, size_t count, uint64_t seed) {
    for (size_t i = 0; i < count; i++)
        shares[i] = (uint32_t)(seeded_next(&seed) % DK_MODULUS);
}

test_layer random_layer(uint32_t handle, dk_conv conv, uint64_t seed) {
    test_layer layer = {{.handle = handle, .conv = conv, .numbers = DK_NUMBERS_MODULAR},
                        dk_alloc(dk_conv_weights(&conv), sizeof(int16_t))};
    require(layer.weights);
    for (size_t i = 0; i < dk_conv_weights(&conv); i++)
        layer.weights[i] = (int16_t)seeded_int(&seed, -32767, 32767);
    assert_ok(dk_layer_digest(&layer.offer, layer.weights));
    return layer;
}

static bool give_weights(dk_link *link, const dk_layer_offer *offer, const void *weights) {
    bool cached = false;
    assert_ok(dk_link_offer(link, offer, PATIENT, &cached));
    require(dk_link_has_layer(link, offer->handle) == cached);
    if (!cached)
        assert_ok(upload_and_wait(link, weights, PATIENT));
    require(dk_link_has_layer(link, offer->handle));
    return cached;
}

bool give_layer(dk_link *link, const test_layer *layer) {
    return give_weights(link, &layer->offer, layer->weights);
}

dk_call forward_call(dk_link *link, const test_layer *layer, size_t items, uint64_t seed) {
    fill_shares(dk_link_request(link), items * dk_conv_inputs(&layer->offer.conv), seed);
    return (dk_call){.link = link, .handle = layer->offer.handle, .items = items};
}

size_t wrong_outputs(const dk_call *call, const test_layer *layer) {
    const dk_conv *conv = &layer->offer.conv;
    const uint32_t *inputs = dk_link_request(call->link), *reply = dk_link_reply(call->link);
    const size_t outputs = dk_conv_outputs(conv);
    DK_AUTO_FREE uint32_t *expected = dk_alloc(outputs, sizeof *expected);
    require(expected);
    size_t wrong = 0;
    for (size_t item = 0; item < call->items; item++) {
        reference_conv_modular(conv, layer->weights, inputs + item * dk_conv_inputs(conv),
                               expected);
        for (size_t i = 0; i < outputs; i++)
            wrong += reply[item * outputs + i] != expected[i];
    }
    return wrong;
}

dk_status call_one(dk_call *call, dk_timeout timeout) {
    dk_link_exchange(call, 1, timeout);
    return dk_failure_raise(&call->outcome);
}

static void check_shared(dk_link *link, const test_layer *layer) {
    dk_layer_offer offer = layer->offer;
    offer.numbers = DK_NUMBERS_SHARED;
    DK_AUTO_FREE uint32_t *weights = dk_alloc(dk_conv_weights(&offer.conv), sizeof *weights);
    require(weights);
    for (size_t i = 0; i < dk_conv_weights(&offer.conv); i++)
        weights[i] = (uint32_t)(((int64_t)layer->weights[i] + DK_MODULUS) % DK_MODULUS);
    assert_ok(dk_layer_digest(&offer, weights));
    require(!give_weights(link, &offer, weights));
    dk_call call = forward_call(link, layer, 1, 2);
    assert_ok(call_one(&call, PATIENT));
    assert_int_equal(wrong_outputs(&call, layer), 0);
}

static void check_floats(dk_link *link, const dk_conv *conv, uint64_t seed) {
    dk_layer_offer offer = {.handle = 9, .conv = *conv, .numbers = DK_NUMBERS_FLOAT};
    DK_AUTO_FREE float *weights = dk_alloc(dk_conv_weights(conv), sizeof *weights);
    DK_AUTO_FREE double *expected = dk_alloc(dk_conv_outputs(conv), sizeof *expected);
    require(weights && expected);
    float *inputs = dk_link_request(link);
    for (size_t i = 0; i < dk_conv_weights(conv); i++)
        weights[i] = seeded_float(&seed);
    for (size_t i = 0; i < dk_conv_inputs(conv); i++)
        inputs[i] = seeded_float(&seed);
    assert_ok(dk_layer_digest(&offer, weights));
    give_weights(link, &offer, weights);
    assert_ok(call_one(&(dk_call){.link = link, .handle = offer.handle, .items = 1}, PATIENT));
    reference_conv_float(conv, weights, inputs, expected);
    const float *reply = dk_link_reply(link);
    for (size_t i = 0; i < dk_conv_outputs(conv); i++)
        require(fabs(reply[i] - expected[i]) <= 1e-5 * (double)dk_conv_terms(conv));
}

void check_products(dk_link *link) {
    for (size_t i = 0; i < conv_case_count; i++) {
        const test_layer layer = random_layer((uint32_t)i % 3, conv_cases[i].conv, i);
        give_layer(link, &layer);
        dk_call call = forward_call(link, &layer, 2, i);
        assert_ok(call_one(&call, PATIENT));
        assert_int_equal(wrong_outputs(&call, &layer), 0);
        check_shared(link, &layer);
        check_floats(link, &conv_cases[i].conv, i);
        free(layer.weights);
    }
}

static void reference_gradient(const dk_conv *conv, const uint32_t *deltas, const uint32_t *inputs,
                               size_t items, uint32_t *gradient) {
    const size_t terms = dk_conv_terms(conv), outputs = dk_conv_outputs(conv);
    memset(gradient, 0, dk_conv_weights(conv) * sizeof *gradient);
    for (size_t at = 0; at < items * outputs; at++) {
        const uint32_t *input = inputs + at / outputs * dk_conv_inputs(conv);
        uint32_t *sums = gradient + at % (size_t)conv->out_c * terms;
        for (size_t term = 0; term < terms; term++) {
            const ptrdiff_t index = conv_input_index(conv, at % outputs, term);
            if (index >= 0)
                sums[term] = (sums[term] + (uint64_t)deltas[at] * input[index]) % DK_MODULUS;
        }
    }
}

void check_gradients(dk_link *link) {
    const size_t items = 3;
    const dk_conv conv = square_conv(7, 3, 2, 4, 6, 2);
    const size_t deltas = items * dk_conv_outputs(&conv), inputs = items * dk_conv_inputs(&conv);
    const test_layer layer = random_layer(0, conv, 1);
    give_layer(link, &layer);
    dk_call forward = forward_call(link, &layer, items, 5);
    forward.slot = DK_MAX_SLOTS - 1;
    assert_ok(call_one(&forward, PATIENT));
    free(layer.weights);

    uint32_t *request = dk_link_request(link);
    DK_AUTO_FREE uint32_t *expected = dk_alloc(dk_conv_weights(&conv), sizeof *expected);
    require(expected);
    dk_call call = {.link = link,
                    .kind = DK_CALL_GRADIENT,
                    .conv = conv,
                    .numbers = DK_NUMBERS_MODULAR,
                    .items = items};
    for (uint64_t seed = 4; seed <= 5; seed++) {
        fill_shares(request, deltas, 6);
        fill_shares(request + deltas, inputs, seed);
        reference_gradient(&conv, request, request + deltas, items, expected);
        call.slot = seed == 5 ? forward.slot : 0;
        if (call.slot)
            memset(request + deltas, 0, inputs * sizeof *request);
        assert_ok(call_one(&call, PATIENT));
        assert_memory_equal(dk_link_reply(link), expected, dk_conv_weights(&conv) * 4);
    }
    assert_fails(call_one(&call, PATIENT), DK_ERR_WORKER, "does not hold");
    assert_fails(call_one(&forward, PATIENT), DK_ERR_WORKER, "failed earlier");
}
