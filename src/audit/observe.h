/* What the audits of inference and of training both do with a round, and with their options. */
#ifndef DK_AUDIT_OBSERVE_H
#define DK_AUDIT_OBSERVE_H

#include "audit/findings.h"
#include "offload/offload.h"

/* Of so many inputs, one above the other. */
dk_layout dk_input_layout(const dk_conv *conv, size_t items);

/* Under a scheme with its own layout it has no secrets, since they do not line up with a share. */
void dk_sight(const dk_round *round, const size_t *domains, dk_observation *observation);

/* Keeps the audit's record of the most shares that one domain got. */
void dk_audit_count_held(dk_audit *audit, const dk_observation *observation);

/* Makes `node`, the first offloaded one, the target of the attack. */
void dk_audit_aim(dk_audit *audit, const dk_graph *graph, const dk_node *node);

/* Attacks an observation of that node. `first` counts the secrets of all samples before it. */
DK_MUST_USE dk_status dk_audit_expose(dk_audit *audit, const dk_observation *observation,
                                      size_t first);

/* Draws an observation's shares while there is room. */
DK_MUST_USE dk_status dk_gallery_add(dk_gallery *gallery, const dk_observation *observation,
                                     size_t most);

DK_MUST_USE dk_status dk_audit_draw_input(dk_audit *audit, size_t index, const float *sample);

/* The audited setting, on quiet local workers of our own. */
DK_MUST_USE dk_status dk_drill_options(const dk_options *audited, const dk_worker_list *worker_list,
                                       dk_options **options);

/* Solves for the round's secret, if the scheme has one and no earlier round masked enough elements.
 */
DK_MUST_USE dk_status dk_audit_try_solve(dk_audit *audit, size_t layer, const dk_round *round);

#endif
