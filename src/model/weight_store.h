/* A matrix of weights that is not in memory. Its initializer points at `place`, which cannot be
 * read, and dk_linear_weights asks the store for rows. */
#ifndef DK_MODEL_WEIGHT_STORE_H
#define DK_MODEL_WEIGHT_STORE_H

#include "base/status.h"

typedef struct dk_weight_store {
    const void *place;
    size_t outputs, inputs;
    /* Writes rows of the [outputs][inputs] matrix. Safe from several threads. */
    dk_status (*read)(const struct dk_weight_store *store, size_t first, size_t rows, float *to);
    struct dk_weight_store *next;
} dk_weight_store;

/* NULL unless `data` is the place of one of the model's stores. */
const dk_weight_store *dk_model_store_at(const dk_model *model, const void *data);

#endif
