#include "offload/blame.h"

#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "offload/load.h"
#include "ops/product.h"

static bool residues_differ(const uint32_t *reply, const uint32_t *right, size_t count) {
    bool same = true;
    for (size_t i = 0; i < count; i++)
        same &= reply[i] % DK_MODULUS == right[i];
    return !same;
}

/* Twice the tolerance, since our own product rounds too. */
static bool floats_differ(const float *reply, const float *right, size_t count, double tolerance) {
    bool same = true;
    for (size_t i = 0; i < count; i++)
        same &= fabsf(reply[i] - right[i]) <= 2 * tolerance;
    return !same;
}

/* A worker can change or truncate a request in --link-dir, which a product would not survive. */
static void *copy_request(const void *request, size_t elements) {
    void *copy = dk_alloc(elements, sizeof(uint32_t));
    return copy ? memcpy(copy, request, elements * sizeof(uint32_t)) : NULL;
}

static dk_status product_for(dk_blinder *blinder, const dk_round *round, size_t share,
                             const void *scaled, dk_product **product) {
    const dk_blind_layer *layer = round->layer;
    if (!layer->policy.hidden_weights)
        return *product ? DK_OK : dk_product_new(&layer->sent, layer->numbers, scaled, product);
    dk_product_free(*product);
    *product = NULL;
    DK_AUTO_FREE uint32_t *weights = dk_alloc(dk_conv_weights(&layer->conv), sizeof *weights);
    if (!weights)
        return dk_fail_memory();
    DK_TRY(
        dk_share_weights(blinder, layer, scaled, round->k, round->shares[share].domain, weights));
    return dk_product_new(&layer->conv, DK_NUMBERS_SHARED, weights, product);
}

dk_status dk_blame(dk_blinder *blinder, const dk_round *round, const dk_offloaded *offloaded,
                   bool wrong[DK_MAX_SHARES]) {
    const dk_blind_layer *layer = round->layer;
    const size_t items = dk_round_items(round), count = items * dk_conv_outputs(&layer->sent);
    DK_AUTO_FREE void *scaled = NULL;
    DK_AUTO_FREE void *right = dk_alloc(count, sizeof(uint32_t));
    DK_TRY(right ? dk_offloaded_scale(offloaded, &scaled) : dk_fail_memory());
    dk_product *product = NULL;
    dk_workspace *workspace = NULL;
    dk_status status = dk_workspace_new(1, &workspace);
    for (size_t j = 0; status == DK_OK && j < dk_round_shares(round); j++) {
        const dk_share *share = &round->shares[j];
        DK_AUTO_FREE void *request =
            copy_request(share->request, items * dk_conv_inputs(&layer->sent));
        status = request ? product_for(blinder, round, j, scaled, &product) : dk_fail_memory();
        if (status == DK_OK)
            status = dk_product_run(product, workspace, request, items, right);
        if (status == DK_OK && layer->numbers == DK_NUMBERS_FLOAT)
            wrong[j] = floats_differ(share->reply, right, count,
                                     dk_float_check_tolerance(layer->float_check).element);
        else if (status == DK_OK)
            wrong[j] = residues_differ(share->reply, right, count);
    }
    dk_workspace_free(workspace);
    dk_product_free(product);
    return status;
}

dk_status dk_blame_gradient(const dk_call *call, const void *reply, const dk_float_gradient *floats,
                            size_t index, bool *wrong) {
    const dk_conv *conv = &call->conv;
    const size_t terms = dk_conv_terms(conv);
    DK_AUTO_FREE uint32_t *request = copy_request(
        dk_link_request(call->link), call->items * (dk_conv_outputs(conv) + dk_conv_inputs(conv)));
    DK_AUTO_FREE void *right = dk_alloc(dk_conv_weights(conv), sizeof(uint32_t));
    dk_workspace *workspace = NULL;
    DK_TRY(request && right ? dk_workspace_new(1, &workspace) : dk_fail_memory());
    const dk_status status = dk_product_gradient(workspace, conv, call->numbers,
                                                 request + call->items * dk_conv_outputs(conv),
                                                 request, call->items, right);
    dk_workspace_free(workspace);
    DK_TRY(status);
    *wrong = !floats && residues_differ(reply, right, dk_conv_weights(conv));
    for (size_t o = 0; floats && o < (size_t)conv->out_c; o++)
        *wrong |= floats_differ((const float *)reply + o * terms, (float *)right + o * terms, terms,
                                dk_float_gradient_tolerance(floats, index, o));
    return DK_OK;
}
