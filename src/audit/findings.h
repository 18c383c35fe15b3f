/* What an audit was asked to do, and what it found. */
#ifndef DK_AUDIT_FINDINGS_H
#define DK_AUDIT_FINDINGS_H

#include <jansson.h>

#include "audit/attack.h"
#include "audit/drills.h"
#include "audit/labels.h"
#include "audit/solve.h"
#include "audit/uniformity.h"
#include "offload/options.h"

#define DK_AUDIT_MOST_SECRETS 256
#define DK_AUDIT_PICTURES 16 /* inputs that are drawn, and as many secrets */
#define DK_AUDIT_SHARE_PICTURES 24

typedef struct dk_audit_request {
    const dk_model *model;
    const char *model_name;
    const dk_options *options;
    dk_shape sample;
    const float *samples;
    const char *const *names;
    size_t count;
    size_t given; /* inputs that the user named, of which these are the first */
    dk_watch_fn *watch;
} dk_audit_request;

typedef struct dk_share_picture {
    size_t domain;
    dk_picture picture;
} dk_share_picture;

/* The first shares sent for one product. */
typedef struct dk_gallery {
    char layer[256];
    dk_share_picture shares[DK_AUDIT_SHARE_PICTURES];
    size_t count;
} dk_gallery;

/* What became of one secret tensor of every sample. */
typedef struct dk_exposure {
    bool is_input; /* else the trusted side had computed on it */
    size_t secrets_per_sample;
    dk_attack attack;
    dk_recovery recoveries[DK_AUDIT_MOST_SECRETS];
    size_t recovery_count;
    dk_gallery shares;
} dk_exposure;

typedef enum dk_product_kind {
    DK_PRODUCT_FORWARD,
    DK_PRODUCT_INPUT_GRADIENT,
    DK_PRODUCT_WEIGHT_GRADIENT,
    DK_PRODUCT_COUNT
} dk_product_kind;

/* In training, a layer has one for each of its products. */
typedef struct dk_audited_layer {
    char name[256];
    dk_product_kind product;
    bool bare; /* it was sent with no noise, so it fails untested */
    dk_layer_uniformity uniformity;
} dk_audited_layer;

/* What only a training step has. */
typedef struct dk_audited_step {
    size_t received[DK_MAX_WORKERS][DK_PRODUCT_COUNT]; /* elements, by domain */
    dk_gallery input_gradients, weight_gradients;
    bool head_offloaded;
    dk_label_attack labels;
    char captions[DK_AUDIT_PICTURES][48];
    const char *names[DK_AUDIT_PICTURES];
} dk_audited_step;

typedef struct dk_audit {
    dk_audit_request request; /* what it points to must outlive the audit */
    dk_policy policy;
    json_t *report; /* the session's */
    dk_picture inputs[DK_AUDIT_PICTURES];
    dk_audited_layer *layers; /* the offloaded ones; with none, what follows is empty */
    size_t layer_count;
    dk_exposure exposure; /* at the first of them */
    size_t most_held;     /* shares of one virtual batch that one domain got, at any layer */
    dk_solve_score solve; /* under a scheme with `pad_equations` */
    size_t solved_layer;
    bool last_layer_offloaded;
    bool tested_uniformity;
    dk_lie_result lies[DK_LIE_COUNT];
    size_t lie_count;
    dk_audited_step *step; /* NULL in inference */
} dk_audit;

#endif
