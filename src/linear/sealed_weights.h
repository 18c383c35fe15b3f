/* Keeps a model's matrix in a vault rather than in trusted memory. An offloaded layer needs its
 * weights again only to recompute results, to name a liar and to load a new worker. */
#ifndef DK_LINEAR_SEALED_WEIGHTS_H
#define DK_LINEAR_SEALED_WEIGHTS_H

#include "model/model.h"
#include "model/weight_store.h"
#include "scheme/vault.h"

/* Writes rows of an [outputs][inputs] matrix. */
typedef struct dk_weight_reader {
    dk_status (*read)(const void *user, size_t first, size_t rows, float *to);
    const void *user;
} dk_weight_reader;

/* Reads the matrix once, and puts it at the head of `*stores`, whatever the result. A model whose
 * `stores` include it can give `raw_data` to a float32 initializer of two axes, in either order,
 * which may serve only as the weights of MatMul and Gemm nodes that take it in that order. */
DK_MUST_USE dk_status dk_seal_weights(dk_vault *vault, dk_weight_store **stores,
                                      dk_weight_reader reader, size_t outputs, size_t inputs,
                                      ProtobufCBinaryData *raw_data);
/* The whole list: after its models are closed, and before the vault is. */
void dk_sealed_weights_free(dk_weight_store *stores);

#endif
