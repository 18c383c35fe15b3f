#include "scheme/slalom/pads.h"

#include <pthread.h>
#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/process.h"
#include "ops/product.h"

/* Pads are made several at a time, up to this many elements, so that the weights are read once. */
#define GROUP_ELEMENTS ((size_t)1 << 20)

struct dk_pads {
    dk_conv conv;
    dk_product *product;
    dk_vault *vault;
    dk_process owner;
    pthread_mutex_t lock; /* guards what follows */
    dk_pad *stock;
    size_t count, capacity;
    double seconds;
};

dk_status dk_pads_new(const dk_conv *conv, const int16_t *weights, dk_vault *vault,
                      dk_pads **pads) {
    dk_pads *made = *pads = calloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    *made = (dk_pads){.conv = *conv, .vault = vault, .owner = dk_this_process()};
    pthread_mutex_init(&made->lock, NULL);
    const dk_status status = dk_product_new(conv, DK_NUMBERS_MODULAR, weights, &made->product);
    if (status != DK_OK) {
        dk_pads_free(made);
        *pads = NULL;
    }
    return status;
}

void dk_pads_free(dk_pads *pads) {
    if (!pads)
        return;
    dk_product_free(pads->product);
    dk_free_secret(pads->stock, pads->capacity * sizeof *pads->stock);
    pthread_mutex_destroy(&pads->lock);
    free(pads);
}

typedef struct bench {
    dk_noise *noise;
    dk_workspace *workspace;
    uint32_t *pads, *products;
} bench;

static dk_status make_group(dk_pads *pads, const bench *tools, size_t count) {
    const size_t inputs = dk_conv_inputs(&pads->conv);
    const size_t outputs = dk_conv_outputs(&pads->conv);
    dk_pad *made = pads->stock + pads->count;
    for (size_t i = 0; i < count; i++) {
        DK_TRY(dk_secret_key_draw(&made[i].key));
        DK_TRY(dk_noise_replay(tools->noise, &made[i].key));
        DK_TRY(dk_noise_residues(tools->noise, tools->pads + i * inputs, inputs));
    }
    DK_TRY(dk_product_run(pads->product, tools->workspace, tools->pads, count, tools->products));
    for (size_t i = 0; i < count; i++, pads->count++)
        DK_TRY(dk_vault_put(pads->vault, tools->products + i * outputs, outputs * sizeof(uint32_t),
                            &made[i].product));
    return DK_OK;
}

static dk_status top_up(dk_pads *pads, size_t wanted) {
    if (pads->count >= wanted)
        return DK_OK;
    const double start = dk_thread_cpu_seconds();
    const size_t inputs = dk_conv_inputs(&pads->conv);
    const size_t outputs = dk_conv_outputs(&pads->conv);
    const size_t group = DK_MIN(wanted - pads->count, 1 + GROUP_ELEMENTS / (inputs + outputs));
    bench tools = {.pads = dk_alloc(group * inputs, sizeof(uint32_t)),
                   .products = dk_alloc(group * outputs, sizeof(uint32_t))};
    const bool allocated = tools.pads && tools.products &&
                           dk_reserve(&pads->stock, &pads->capacity, wanted, sizeof(dk_pad));
    dk_status status = allocated ? dk_noise_new(&tools.noise) : dk_fail_memory();
    if (status == DK_OK)
        status = dk_workspace_new(1, &tools.workspace);
    while (status == DK_OK && pads->count < wanted)
        status = make_group(pads, &tools, DK_MIN(group, wanted - pads->count));
    dk_noise_free(tools.noise);
    dk_workspace_free(tools.workspace);
    dk_free_secret(tools.pads, group * inputs * sizeof(uint32_t));
    dk_free_secret(tools.products, group * outputs * sizeof(uint32_t));
    pads->seconds += dk_thread_cpu_seconds() - start;
    return status;
}

dk_status dk_pads_stock(dk_pads *pads, size_t count) {
    DK_TRY(dk_refuse_forked_copy(pads->owner));
    pthread_mutex_lock(&pads->lock);
    const dk_status status = top_up(pads, count);
    pthread_mutex_unlock(&pads->lock);
    return status;
}

dk_status dk_pads_take(dk_pads *pads, dk_pad *pad) {
    DK_TRY(dk_refuse_forked_copy(pads->owner));
    pthread_mutex_lock(&pads->lock);
    const dk_status status = top_up(pads, 1);
    if (status == DK_OK) {
        *pad = pads->stock[--pads->count];
        explicit_bzero(&pads->stock[pads->count], sizeof *pad);
    }
    pthread_mutex_unlock(&pads->lock);
    return status;
}

dk_status dk_pads_read_product(dk_pads *pads, const dk_pad *pad, uint32_t *product) {
    return dk_vault_read(pads->vault, &pad->product, product);
}

void dk_pads_spend(dk_pads *pads, dk_pad *pad) {
    dk_vault_discard(pads->vault, &pad->product);
    explicit_bzero(pad, sizeof *pad);
}

double dk_pads_seconds(dk_pads *pads) {
    pthread_mutex_lock(&pads->lock);
    const double seconds = pads->seconds;
    pthread_mutex_unlock(&pads->lock);
    return seconds;
}
