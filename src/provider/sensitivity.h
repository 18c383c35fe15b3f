/* The rules of infer/sensitivity.h that reach past a partition, on ONNX Runtime's graph. */
#ifndef DK_PROVIDER_SENSITIVITY_H
#define DK_PROVIDER_SENSITIVITY_H

#include "provider/view.h"

/* Sets, for each value:
 *   `magnified`      a logarithm, root or division blows its small elements up;
 *   `feeds_a_layer`  some linear layer takes what comes of it;
 *   `last_layer`     the last linear node that it depends on;
 *   `shown`          it reaches an output, or a part of one, with no later layer in between. */
void dk_find_sensitive_values(dk_view *view);

#endif
