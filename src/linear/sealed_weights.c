#include "linear/sealed_weights.h"

#include <string.h>
#include <sys/mman.h>

#include "base/memory.h"

/* The precision guard reads single rows, and a page is decrypted whole. */
#define PAGE_FLOATS ((size_t)1 << 13)
/* So that a reader which transposes uses up its cache lines. */
#define PAGES_AT_A_TIME 32

typedef struct sealed_weights {
    dk_weight_store store;
    dk_vault *vault;
    size_t page_rows, pages;
    dk_ticket tickets[];
} sealed_weights;

static size_t matrix_bytes(const dk_weight_store *store) {
    return store->outputs * store->inputs * sizeof(float);
}

static dk_status read_rows(const dk_weight_store *store, size_t first, size_t rows, float *to) {
    const sealed_weights *sealed = (const sealed_weights *)store;
    DK_AUTO_FREE float *page = NULL;
    while (rows > 0) {
        const dk_ticket *ticket = &sealed->tickets[first / sealed->page_rows];
        const size_t skipped = first % sealed->page_rows;
        const size_t count = DK_MIN(rows, sealed->page_rows - skipped);
        const size_t floats = count * store->inputs;
        const bool whole = floats * sizeof *to == ticket->bytes;
        if (!whole && !page && !(page = dk_alloc(sealed->page_rows * store->inputs, sizeof *page)))
            return dk_fail_memory();
        DK_TRY(dk_vault_read(sealed->vault, ticket, whole ? to : page));
        if (!whole)
            memcpy(to, page + skipped * store->inputs, floats * sizeof *to);
        to += floats;
        first += count;
        rows -= count;
    }
    return DK_OK;
}

void dk_sealed_weights_free(dk_weight_store *stores) {
    while (stores) {
        sealed_weights *sealed = (sealed_weights *)stores;
        for (size_t i = 0; i < sealed->pages; i++)
            dk_vault_discard(sealed->vault, &sealed->tickets[i]);
        if (stores->place)
            munmap((void *)stores->place, matrix_bytes(stores));
        stores = stores->next;
        free(sealed);
    }
}

static dk_status fill(sealed_weights *sealed, dk_weight_reader reader) {
    const dk_weight_store *store = &sealed->store;
    const size_t step = DK_MIN(PAGES_AT_A_TIME * sealed->page_rows, store->outputs);
    DK_AUTO_FREE float *pages = dk_alloc(step * store->inputs, sizeof *pages);
    if (!pages)
        return dk_fail_memory();
    for (size_t first = 0; first < store->outputs; first += sealed->page_rows) {
        const size_t left = store->outputs - first;
        if (first % step == 0)
            DK_TRY(reader.read(reader.user, first, DK_MIN(step, left), pages));
        DK_TRY(dk_vault_put(sealed->vault, pages + first % step * store->inputs,
                            DK_MIN(sealed->page_rows, left) * store->inputs * sizeof *pages,
                            &sealed->tickets[first / sealed->page_rows]));
    }
    return DK_OK;
}

dk_status dk_seal_weights(dk_vault *vault, dk_weight_store **stores, dk_weight_reader reader,
                          size_t outputs, size_t inputs, ProtobufCBinaryData *raw_data) {
    if (!outputs || !inputs || outputs > INT32_MAX / inputs)
        return dk_fail(DK_ERR_INPUT, "a matrix must have from 1 to 2^31 - 1 weights");
    const size_t page_rows = DK_MIN(DK_MAX(PAGE_FLOATS / inputs, 1), outputs);
    const size_t pages = dk_divide_up(outputs, page_rows);
    sealed_weights *sealed = calloc(1, sizeof *sealed + pages * sizeof(dk_ticket));
    if (!sealed)
        return dk_fail_memory();
    sealed->store = (dk_weight_store){NULL, outputs, inputs, read_rows, *stores};
    sealed->vault = vault;
    sealed->page_rows = page_rows;
    sealed->pages = pages;
    *stores = &sealed->store;
    /* A stray read then faults, where zeros would give wrong results. */
    void *place = mmap(NULL, matrix_bytes(&sealed->store), PROT_NONE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (place == MAP_FAILED)
        return dk_fail_memory();
    sealed->store.place = place;
    *raw_data = (ProtobufCBinaryData){matrix_bytes(&sealed->store), place};
    return fill(sealed, reader);
}
