/* The stages of a training step: nodes fused so that each tensor is read as seldom as can be, and
 * cut into chunks of samples by geometry alone, so that no limit changes a result. */
#ifndef DK_TRAIN_PROGRAM_H
#define DK_TRAIN_PROGRAM_H

#include "model/trainable.h"
#include "ops/learn.h"

typedef enum dk_stage_kind {
    DK_STAGE_LINEAR, /* then a residual, or a clip and a max pool, if they follow */
    DK_STAGE_NORM,   /* then a residual, then a clip */
    DK_STAGE_MAX_POOL,
    DK_STAGE_DROPOUT,
    DK_STAGE_NODE
} dk_stage_kind;

/* Tensors are named by slots: the graph's values, less those that only reshape another. */
typedef struct dk_stage {
    dk_stage_kind kind;
    const dk_node *node;
    const dk_learner *learner;
    int input, residual, unpooled, output; /* DK_NO_VALUE if there is none */
    bool clipped;
    dk_clip clip;
    const dk_pool_params *pool;
    size_t channels;       /* of a linear layer or a norm */
    size_t adapter_floats; /* of all of a linear layer's adapters */
    size_t chunk;          /* samples; divides the page of each of its slots */
} dk_stage;

typedef struct dk_slot {
    size_t elements;     /* of one sample */
    size_t page_samples; /* 4 times a power of two */
    bool has_gradient;   /* it depends on a parameter that is trained */
    bool saved;          /* the backward pass reads it */
    size_t last_reader;  /* a stage */
} dk_slot;

/* The most that a chunk's adapters are cut into. Each sums a gradient of its own. */
#define DK_ADAPTER_TASKS 16

typedef struct dk_program {
    const dk_trainable *model;
    const bool *trained; /* for each parameter */
    int *slot_of;        /* for each value */
    dk_slot *slots;      /* likewise */
    dk_stage *stages;
    size_t stage_count;
    int input, output;
    size_t thread_floats, shared_floats; /* of scratch memory: a stage needs one or the other */
} dk_program;

/* `page_bytes` is what a page aims at, or 0 for the default. Free `program` whatever the result. */
DK_MUST_USE dk_status dk_program_build(const dk_trainable *model, const bool *trained, size_t batch,
                                       size_t page_bytes, dk_program *program);
void dk_program_free(dk_program *program);

/* A stage reads its node's inputs and then its residual. Constants are DK_NO_VALUE. */
int dk_stage_input_count(const dk_stage *stage);
int dk_stage_input(const dk_program *program, const dk_stage *stage, int index);
/* The same, if the stage hands that input a gradient. */
int dk_stage_gradient_input(const dk_program *program, const dk_stage *stage, int index);

/* Whether the backward pass reads the output, to learn where it was clipped. */
static inline bool dk_stage_gates_by_output(const dk_stage *stage) {
    return stage->clipped && (stage->kind != DK_STAGE_NORM || stage->residual != DK_NO_VALUE);
}

static inline bool dk_stage_trains(const dk_program *program, const dk_stage *stage,
                                   dk_parameter_role role) {
    const int parameter = stage->learner->parameters[role];
    return parameter != DK_NO_PARAMETER && program->trained[parameter];
}

/* NULL if the stage has no such parameter. */
static inline float *dk_stage_values(const dk_program *program, const dk_stage *stage,
                                     dk_parameter_role role) {
    const int parameter = stage->learner->parameters[role];
    return parameter == DK_NO_PARAMETER ? NULL : program->model->parameters[parameter].values;
}

#endif
