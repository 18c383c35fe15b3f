/* The normalisation before a model's head tells how to balance the head's channels; see
 * linear/balance.h. Exporters put nodes between the two that only ONNX Runtime runs, so it is noted
 * on the whole graph and handed to the head's partition. */
#ifndef DK_PROVIDER_GAINS_H
#define DK_PROVIDER_GAINS_H

#include "ops/graph.h"
#include "provider/view.h"

typedef struct dk_head_gains {
    const char *layer; /* NULL if the partition has no such layer */
    dk_norm_params norm;
} dk_head_gains;

/* For a layer of the whole graph. `notes` is an object. */
DK_MUST_USE dk_status dk_note_gains(json_t *notes, const dk_view *view, const dk_view_node *layer);
/* For the graph of a partition. */
DK_MUST_USE dk_status dk_recall_gains(const json_t *notes, const dk_view *view, dk_arena *arena,
                                      dk_head_gains *gains);

#endif
