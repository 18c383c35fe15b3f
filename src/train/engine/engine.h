/* The three products of every linear layer in training, under any scheme. Arrays go in and come out
 * in the clear; blinding, checks and recovery from faults happen inside. What a call that succeeds
 * has written has passed the check. One thread calls at a time. Layouts are those of base/conv.h.
 */
#ifndef DK_TRAIN_ENGINE_ENGINE_H
#define DK_TRAIN_ENGINE_ENGINE_H

#include <jansson.h>

#include "base/thread_pool.h"
#include "linear/watch.h"
#include "offload/offload.h"

typedef struct dk_engine dk_engine;

typedef struct dk_engine_layer {
    const char *name;
    dk_conv conv;
    size_t items;                         /* of a whole batch: decides what is worth offloading */
    bool input_gradient, weight_gradient; /* which will be asked for */
    const float *weights;                 /* the caller's, at a fixed address */
    size_t sample_items;                  /* calls take whole samples; 0 stands for 1 */
    size_t call_items;                    /* the most in one call; 0 stands for `items` */
} dk_engine_layer;

typedef struct dk_engine_config {
    const dk_options *options; /* must outlive the engine, like `cancel` and the layers' pointers */
    const dk_engine_layer *layers;
    size_t layer_count;
    const atomic_bool *cancel;
    dk_tap_fn *tap; /* may be NULL; sees the rounds of forward products and input gradients */
    dk_gradient_tap_fn *gradient_tap;
    void *tap_user;
} dk_engine_config;

/* Refuses settings that are unsafe for training, as dk_engine_open will. Contacts nobody. */
DK_MUST_USE dk_status dk_engine_admit(const dk_options *options);

/* Starts or reaches the workers, and tells the user what they can learn. */
DK_MUST_USE dk_status dk_engine_open(const dk_engine_config *config, dk_engine **engine);
void dk_engine_close(dk_engine *engine);

/* An estimate of the most trusted memory that the engine holds. */
size_t dk_engine_bytes(const dk_engine *engine);

/* The threads of --threads, for the caller's own loops between products. */
dk_thread_pool *dk_engine_thread_pool(dk_engine *engine);

bool dk_engine_offloads(const dk_engine *engine, size_t layer);

/* The fewest items that are worth a call, or SIZE_MAX if more are always better. Cutting calls at
 * multiples of it changes no bit. */
size_t dk_engine_slice(const dk_engine *engine, size_t layer);

/* What a tap needs to place what it sees. Layer i has the handle 2i, and 2i + 1 for its input
 * gradient. */
typedef struct dk_engine_view {
    const dk_worker_list *worker_list;

    const dk_traffic *traffic;
} dk_engine_view;

dk_engine_view dk_engine_inspect(const dk_engine *engine);

typedef enum dk_engine_mode {
    DK_ENGINE_USUAL,
    DK_ENGINE_IN_FLOATS, /* forward products are not offloaded */
    DK_ENGINE_DISTRUST   /* workers get their usual traffic, and every result is recomputed */
} dk_engine_mode;

/* For a step in which a later operator has magnified the rounding of earlier layers. */
void dk_engine_set_mode(dk_engine *engine, dk_engine_mode mode);
/* Tells the user that `node` did that. */
void dk_engine_note_magnifier(dk_engine *engine, const char *node);

/* Under --imprecise fail: fails if anything has had to be recomputed. */
DK_MUST_USE dk_status dk_engine_check_precision(const dk_engine *engine);

/* The layer's weights have changed. Workers get them at the next product. */
void dk_engine_reweigh(dk_engine *engine, size_t layer);

typedef struct dk_forward {
    const float *input;
    size_t items;
    size_t first_item;   /* of these, within the batch */
    bool will_learn;     /* a weight gradient will be asked for the same items, in one call */
    const float *bias;   /* [out_c], or NULL */
    const float *addend; /* to the result, or NULL */
    float least, most;   /* the result is clipped to these, which may be infinite */
    float *output;       /* must not overlap the input */
    dk_watch watch;      /* unless zero, sees the output: by rows if offloaded, else by items */
} dk_forward;

DK_MUST_USE dk_status dk_engine_forward(dk_engine *engine, size_t layer, const dk_forward *call);

/* Overwrites `input_gradient`, with `addend` added unless that is NULL. `watch`, unless zero,
 * sees it in whole rows. */
DK_MUST_USE dk_status dk_engine_input_gradient(dk_engine *engine, size_t layer,
                                               const float *output_gradient, size_t items,
                                               const float *addend, dk_watch watch,
                                               float *input_gradient);

typedef struct dk_backward {
    const float *input, *output_gradient;
    size_t items;
    size_t first_item;
    uint64_t dither; /* seeds stochastic rounding, which is no secret; vary it with the step */
    bool add;        /* to `weight_gradient`, rather than overwrite it */
    float *weight_gradient;
} dk_backward;

/* The last bits depend on how a batch is cut into calls; multiples of 4 items are the fastest. If
 * an operand is not finite, the gradient is NaN. */
DK_MUST_USE dk_status dk_engine_weight_gradient(dk_engine *engine, size_t layer,
                                                const dk_backward *call);

/* The privacy, traffic, worker and fault fields of a report, with "offloaded_flop_share". NULL when
 * memory runs out. */
json_t *dk_engine_report(dk_engine *engine);

#endif
