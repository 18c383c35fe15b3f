/* Workers see the shape of all that they get. This finds the shapes that tell of the data. */
#ifndef DK_PROVIDER_LEAKS_H
#define DK_PROVIDER_LEAKS_H

#include "provider/view.h"

/* Sets `secret_values` and `secret_shape`. The shapes of the model's inputs are public. In a body
 * every shape is secret, since whether it runs at all may be. */
void dk_find_secret_shapes(dk_view *view);

#endif
