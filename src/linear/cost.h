/* Which linear layers are worth offloading. */
#ifndef DK_LINEAR_COST_H
#define DK_LINEAR_COST_H

#include "offload/worker_list.h"

/* Whether computing a layer here would cost more than blinding, carrying and checking it, and
 * sending its weights if they are `changing`. */
bool dk_worth_offloading(const dk_worker_list *workers, const dk_conv *conv, size_t items,
                         bool changing);
/* Whether a call of so many rows costs less here, though longer ones are worth offloading. */
bool dk_is_too_short(const dk_worker_list *workers, const dk_policy *policy, const dk_conv *conv,
                     size_t rows);
/* Whether --keep names the layer. */
bool dk_is_kept_by_name(const dk_options *options, const char *layer);
/* Fails for a --keep that names none of the layers. */
DK_MUST_USE dk_status dk_check_kept_names(const dk_options *options, const char *const *layers,
                                          size_t count);
void dk_notify_nothing_offloaded(const dk_options *options);

/* For a layer with so many items in a sample. Where lengths vary it does not depend on them. */
dk_row_count dk_rows_of(const dk_policy *policy, const dk_conv *conv, size_t items,
                        bool lengths_vary);

/* How many items of a kept layer oneDNN computes at a time. */
size_t dk_items_at_a_time(const dk_conv *conv, size_t items);

#endif
