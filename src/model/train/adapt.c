/* Changes to the parameters of a built model: adapters, and a head that shares its weights. */
#include <string.h>

#include "model/train/source.h"

dk_adapter dk_trainable_adapter(const dk_trainable *trainable, const dk_parameter *weights) {
    return (dk_adapter){.inputs = weights->fan_in,
                        .outputs = weights->count / weights->fan_in,
                        .rank = trainable->adapter_rank,
                        .scale = trainable->adapter_scale,
                        .factors = trainable->parameters[weights->adapter].values};
}

dk_status dk_trainable_add_adapter(dk_trainable *trainable, size_t weights) {
    dk_parameter *base = &trainable->parameters[weights];
    dk_parameter *added = &trainable->parameters[trainable->parameter_count];
    *added = (dk_parameter){.name = base->name,
                            .node_name = base->node_name,
                            .module = base->module,
                            .role = DK_ROLE_ADAPTER,
                            .count = trainable->adapter_rank *
                                     (base->fan_in + base->count / base->fan_in),
                            .fan_in = base->fan_in,
                            .adapter = DK_NO_PARAMETER};
    DK_TRY(dk_arena_take_zeros(&trainable->source->editable.arena, added->count, sizeof(float),
                               &added->values));
    trainable->bytes += added->count * sizeof(float);
    base->adapter = (int)trainable->parameter_count++;
    return DK_OK;
}

void dk_trainable_tie_head(dk_trainable *trainable) {
    dk_parameter *head = &trainable->parameters[trainable->head];
    explicit_bzero(head->values, head->count * sizeof(float));
    head->values = trainable->parameters[trainable->vocabulary].values;
    for (int n = 0; n < trainable->graph->node_count; n++)
        if (trainable->learners[n].parameters[DK_ROLE_WEIGHTS] == trainable->head)
            trainable->learners[n].parameters[DK_ROLE_WEIGHTS] = trainable->vocabulary;
}
