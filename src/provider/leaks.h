/* Workers see the shape of all that they get. This finds the shapes that tell of the data. */
#ifndef DK_PROVIDER_LEAKS_H
#define DK_PROVIDER_LEAKS_H

#include "provider/view.h"

/* Sets `secret_values`, `secret_shape` and `runs_publicly`, also in the view's branches. The shapes
 * of the model's inputs are public, and so is whether a decoder has a cache. A body runs publicly
 * if it is a branch whose condition follows from those alone.
 *
 * A branch that is given by itself is taken to run publicly, on public shapes. Only the main
 * graph can confirm that; see branches.h. */
void dk_find_secret_shapes(dk_view *view);

/* Why workers would learn something of the data if they saw the node's traffic, or NULL. */
const char *dk_why_traffic_leaks(const dk_view *view, const dk_view_node *node);

#endif
