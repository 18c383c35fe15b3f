/* A program with its memory and its engine: takes a batch forward, layer by layer, and back. */
#ifndef DK_TRAIN_NETWORK_H
#define DK_TRAIN_NETWORK_H

#include "train/engine/engine.h"
#include "train/loader.h"
#include "train/pages.h"
#include "train/program.h"
#include "train/ranks.h"

/* What a slot can hold for each sample. */
typedef enum dk_plane {
    DK_VALUES,
    DK_GRADIENTS,
    DK_WINNERS, /* of the max pool that made it */
    DK_ADDENDS, /* a gradient with one more part, which will replace the other */
    DK_PLANE_COUNT
} dk_plane;

typedef struct dk_train_tensor {
    dk_page *pages[DK_PLANE_COUNT];
    size_t page_count;
    bool gradient_begun;            /* by a later stage, in this backward pass */
    bool transient[DK_PLANE_COUNT]; /* the stage that reads it makes it, always in its first page */
} dk_train_tensor;

/* Of a norm, each [channels]: what this batch is normalized by. */
typedef struct dk_statistics {
    float *mean, *variance, *scale;
    double *sums; /* [2][channels], as a neighbour takes them */
} dk_statistics;

/* The passes of a norm that the linear stages next to it make; see stages/fusion.c. */
typedef struct dk_norm_fusion {
    bool measured_early, undone_late; /* by the one before */
    bool applied_late, gated_early;   /* by the one after */
    size_t gated_rows;                /* that are summed at a time; 0 for a whole sample */
} dk_norm_fusion;

typedef struct dk_stage_state {
    size_t layer; /* the engine's */
    dk_statistics statistics;
    dk_norm_fusion fusion;
} dk_stage_state;

typedef struct dk_network {
    dk_program program;
    dk_ranks ranks;
    dk_objective objective;
    double loss_scale; /* 1 over what this batch's loss is divided by */
    dk_pager pager;
    dk_engine *engine;
    dk_engine_layer *layers;
    const atomic_bool *cancel;

    size_t capacity;          /* this rank's most samples */
    dk_train_tensor *tensors; /* for each slot */
    dk_stage_state *states;   /* for each stage */
    dk_page *gradients;       /* for each parameter: the sum over this rank's samples so far */
    float *targets;           /* for each sample */
    size_t most_channels;     /* of any stage */
    double *sums;             /* [2][most_channels] */
    double *sample_sums;      /* the same for each sample of a chunk */
    float *terms;             /* [2][most_channels] */
    size_t most_inputs;       /* of any node */
    const float **addresses;  /* [1 + cores][most_inputs] */
    float *scratch;           /* of a stage's backward pass, or of its adapters */
    size_t scratch_floats;
    const char *_Atomic
        bad_value; /* the error of a node that met one; it is raised when the pass has ended */
    size_t bytes;  /* of the above, pages aside */
} dk_network;

typedef struct dk_batch {
    const dk_loader *data;
    const size_t *indices; /* of this rank's samples, within the data */
    size_t first, count;   /* this rank's part of */
    size_t total;          /* the whole batch */
    bool learning;
    uint64_t seed, step;
} dk_batch;

/* Sums over the whole batch. */
typedef struct dk_batch_sums {
    dk_score score;
    dk_divisors divisors;
} dk_batch_sums;

/* `network` is zero but for its program, ranks and objective. Close it whatever the result. */
DK_MUST_USE dk_status dk_network_allocate(dk_network *network, size_t capacity, size_t cores);
/* Fills in the layers of `config`, and opens the engine. */
DK_MUST_USE dk_status dk_network_connect(dk_network *network, dk_engine_config config,
                                         size_t batch);
void dk_network_close(dk_network *network);

/* Sets each norm's `fusion`. Where memory is `limited`, no stage may pin more pages for it. */
void dk_fuse_norms(dk_network *network, bool limited);

/* The most bytes of pages that a stage pins at once. */
size_t dk_network_least_bytes(const dk_network *network);

/* When learning, it leaves what dk_network_backward needs. Neither changes a parameter. */
DK_MUST_USE dk_status dk_network_forward(dk_network *network, const dk_batch *batch,
                                         dk_batch_sums *tally);
DK_MUST_USE dk_status dk_network_backward(dk_network *network, const dk_batch *batch);

/* Moves the running statistics toward the batch's. Returns whether they are still finite. */
bool dk_network_track_statistics(dk_network *network, const dk_batch *batch);
/* Tells the engine that the trained weights have changed. */
void dk_network_reweigh(dk_network *network);

#endif
