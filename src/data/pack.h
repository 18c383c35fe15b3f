/* Writes what bundle.h reads. Every sample is decoded on the way, so that a bad one is reported to
 * its owner and not on the trusted side. */
#ifndef DK_DATA_PACK_H
#define DK_DATA_PACK_H

#include "base/file.h"
#include "data/dataset.h"
#include "data/inputs.h"

/* Open the source with these, whatever model will read it. */
#define DK_PACK_SHAPE ((dk_shape){.rank = -1})
#define DK_PACK_PREPROCESSING                                                                      \
    ((dk_preprocess_settings){.mean = {1, {0, 0, 0}}, .std = {1, {1, 1, 1}}})

/* Hears how many samples are done. */
typedef void dk_packed_fn(size_t done);

/* `output` is sealed already, as DK_SEALED_DATASET or DK_SEALED_INPUTS. */
DK_MUST_USE dk_status dk_pack_dataset(const dk_dataset *dataset, dk_packed_fn *packed,
                                      dk_output *output);
DK_MUST_USE dk_status dk_pack_inputs(dk_inputs *inputs, dk_packed_fn *packed, dk_output *output);

#endif
