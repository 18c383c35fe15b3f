/* Where the matrices of a session's partitions are kept, once ONNX Runtime has dropped its own.
 * Large ones are encrypted in a scratch file, so that they take no trusted memory. */
#ifndef DK_PROVIDER_MATRIX_STORE_H
#define DK_PROVIDER_MATRIX_STORE_H

#include "linear/sealed_weights.h"
#include "offload/options.h"
#include "provider/matrix.h"

/* Start from zero, and set `options`. */
typedef struct dk_matrix_store {
    const dk_options *options;
    dk_vault *vault;
    dk_weight_store *sealed;
    bool has_no_disk; /* so the rest stay in memory */
    struct dk_shared_matrix *shared;
    size_t shared_count, shared_capacity;
} dk_matrix_store;

/* Gives a float32 tensor of `model` the matrix as its data, [outputs][inputs] or else transposed.
 * `shared` is whether another model may be given the same weights. */
DK_MUST_USE dk_status dk_matrix_store_add(dk_matrix_store *store, const dk_view_matrix *matrix,
                                          bool outputs_first, bool shared, dk_model *model,
                                          ProtobufCBinaryData *data);
/* After the models are closed. */
void dk_matrix_store_release(dk_matrix_store *store);

#endif
