/* A served model as its clients see it. */
#ifndef DK_SERVE_SIGNATURE_H
#define DK_SERVE_SIGNATURE_H

#include <jansson.h>

#include "base/status.h"

#define DK_MODEL_VERSION "1"

/* Shapes are whole, with -1 for a free axis. Names live as long as the model. */
typedef struct dk_signature {
    const char *name;
    dk_port *inputs, *outputs;
    size_t input_count, output_count;
    double outputs_per_input_byte; /* elements, in a typical request */
    json_t *metadata; /* the protocol's model metadata, with the model's darknight.* entries */
} dk_signature;

/* Starts from the model's first ports. Release the signature whatever the result. */
DK_MUST_USE dk_status dk_signature_init(dk_signature *signature, const dk_model *model,
                                        size_t input_count, size_t output_count);
/* Writes the metadata, once the ports are final. `name` must outlive the signature. */
DK_MUST_USE dk_status dk_signature_publish(dk_signature *signature, const char *name,
                                           const dk_model *model);
void dk_signature_release(dk_signature *signature);

/* The protocol's name for a type, such as "FP32". */
const char *dk_datatype_name(dk_type type);

/* A tensor's name, datatype and shape. */
json_t *dk_tensor_describe(const char *name, dk_type type, const dk_shape *shape);
/* The reverse, which points into `json`. An unknown datatype gives 0. Lengths are not checked. */
DK_MUST_USE dk_status dk_tensor_read(json_t *json, dk_named_tensor *tensor);

/* The shape must be valid. */
size_t dk_tensor_bytes(const dk_named_tensor *tensor);

/* `count` samples end to end, and the reverse. */
dk_shape dk_batch_shape(int64_t count, const dk_shape *sample);
dk_shape dk_batch_sample(const dk_shape *batch);

#endif
