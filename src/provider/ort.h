/* ONNX Runtime's C interface, and the passage between its errors and ours. */
#ifndef DK_PROVIDER_ORT_H
#define DK_PROVIDER_ORT_H

#include <onnxruntime_c_api.h>

#include "base/shape.h"

#define DK_PROVIDER_NAME "DarknightExecutionProvider"
/* Use nothing that is newer, whatever the headers offer. */
#define DK_ORT_VERSION 23

/* Set when the library is registered. */
extern const OrtApi *dk_ort;

/* Takes `status` over. */
DK_MUST_USE dk_status dk_from_ort(OrtStatus *status);
#define DK_TRY_ORT(call) DK_TRY(dk_from_ort(call))

/* NULL for DK_OK, or else the status and this thread's reason. */
OrtStatus *dk_to_ort(dk_status status);

/* The rank is -1 if it is past DK_MAX_RANK. `names` may be NULL. */
DK_MUST_USE dk_status dk_ort_shape(const OrtTensorTypeAndShapeInfo *info, dk_shape *shape,
                                   const char *names[DK_MAX_RANK]);
/* Sets all but the name. */
DK_MUST_USE dk_status dk_ort_tensor(const OrtValue *value, dk_named_tensor *tensor);

#endif
