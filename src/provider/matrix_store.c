#include "provider/matrix_store.h"

#include <string.h>

#include "base/memory.h"

#define LEAST_SEALED_WEIGHTS ((size_t)1 << 14)

typedef struct dk_shared_matrix {
    uint8_t digest[DK_MATRIX_DIGEST_BYTES];
    ProtobufCBinaryData data;
} dk_shared_matrix;

static dk_status keep_in_memory(const dk_view_matrix *matrix, bool outputs_first, dk_arena *arena,
                                ProtobufCBinaryData *data) {
    const size_t inputs = matrix->inputs, outputs = matrix->outputs;
    float *weights = NULL;
    DK_AUTO_FREE float *row = dk_alloc(inputs, sizeof *row);
    if (!row)
        return dk_fail_memory();
    arena->limit += inputs * outputs * sizeof *weights;
    DK_TRY(dk_arena_take(arena, inputs * outputs, sizeof *weights, &weights));
    *data = (ProtobufCBinaryData){inputs * outputs * sizeof *weights, (uint8_t *)weights};
    if (!matrix->bits && matrix->outputs_first == outputs_first) {
        dk_view_read_reals(matrix->values, 0, inputs * outputs, weights);
        return DK_OK;
    }
    for (size_t o = 0; o < outputs; o++) {
        dk_matrix_read(matrix, o, 1, row);
        for (size_t i = 0; i < inputs; i++)
            weights[outputs_first ? o * inputs + i : i * outputs + o] = row[i];
    }
    return DK_OK;
}

static dk_status read_rows(const void *matrix, size_t first, size_t rows, float *to) {
    dk_matrix_read(matrix, first, rows, to);
    return DK_OK;
}

static dk_status seal(dk_matrix_store *store, const dk_view_matrix *matrix,
                      ProtobufCBinaryData *data) {
    if (!store->vault)
        DK_TRY(dk_vault_open(store->options->scratch, &store->vault));
    return dk_seal_weights(store->vault, &store->sealed, (dk_weight_reader){read_rows, matrix},
                           matrix->outputs, matrix->inputs, data);
}

/* Names cannot tell, since each branch has its own, and ONNX Runtime makes up others. */
static dk_status seal_once(dk_matrix_store *store, const dk_view_matrix *matrix,
                           ProtobufCBinaryData *data) {
    dk_shared_matrix entry;
    DK_TRY(dk_matrix_digest(matrix, entry.digest));
    for (size_t i = 0; i < store->shared_count; i++)
        if (memcmp(store->shared[i].digest, entry.digest, sizeof entry.digest) == 0) {
            *data = store->shared[i].data;
            return DK_OK;
        }
    if (!dk_reserve(&store->shared, &store->shared_capacity, store->shared_count + 1, sizeof entry))
        return dk_fail_memory();
    DK_TRY(seal(store, matrix, data));
    entry.data = *data;
    store->shared[store->shared_count++] = entry;
    return DK_OK;
}

dk_status dk_matrix_store_add(dk_matrix_store *store, const dk_view_matrix *matrix,
                              bool outputs_first, bool shared, dk_model *model,
                              ProtobufCBinaryData *data) {
    if (store->has_no_disk || matrix->inputs * matrix->outputs < LEAST_SEALED_WEIGHTS)
        return keep_in_memory(matrix, outputs_first, &model->arena, data);
    const dk_status status = (shared ? seal_once : seal)(store, matrix, data);
    model->stores = store->sealed;
    if (status == DK_OK)
        model->arena.limit +=
            data->len; /* the importer's own limit follows from the model's size */
    if (status != DK_ERR_SYSTEM || store->options->scratch)
        return status;
    store->has_no_disk = true;
    dk_notify(store->options, "weights stay in trusted memory: %s", dk_last_error());
    return keep_in_memory(matrix, outputs_first, &model->arena, data);
}

void dk_matrix_store_release(dk_matrix_store *store) {
    dk_sealed_weights_free(store->sealed);
    dk_vault_close(store->vault);
    free(store->shared);
    *store = (dk_matrix_store){0};
}
