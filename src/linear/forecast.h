/* Finds the positions of a result that rounding has spoilt. A position is one pixel of one item,
 * with all its channels. docs/precision.md explains the method. */
#ifndef DK_LINEAR_FORECAST_H
#define DK_LINEAR_FORECAST_H

#include "linear/finish.h"
#include "linear/forecast_kernels.h"
#include "scheme/blind.h"

typedef enum dk_mark {
    DK_MARK_PRECISE,
    DK_MARK_ZERO,  /* its inputs are all zero, so only a scheme's noise is wrong with it */
    DK_MARK_ROUGH, /* bearable while few of a sample's positions are */
    DK_MARK_SPOILT
} dk_mark;

/* What the forecast knows of a layer. Each array has one number for each output channel. */
typedef struct dk_rounded_layer {
    const dk_policy *policy;
    const float *balance;
    const float *weight_sums;
    const float *importance; /* how the next layer weighs the channels, or NULL for evenly */
    bool last;               /* no layer follows, so its errors reach the user as they are */
    bool summed; /* the result is a gradient, of which only the large positions matter */
} dk_rounded_layer;

/* The forecast of one call. */
typedef struct dk_forecast {
    dk_rounded_layer layer;
    const dk_finisher *finisher;
    const dk_forecast_kernels *kernels;
    size_t items, items_per_sample, pixels;
    float limit;         /* the relative error past which a position is rough */
    float *errors;       /* [out_c], for any patch */
    float *patch_errors; /* [out_c], for the patch last looked at */
    float *weights;      /* [out_c] */
    float weight_energy;
    struct dk_item_forecast *by_item;
    uint8_t *marks;  /* [items][pixels]: dk_mark */
    uint8_t *counts; /* [out_w] */
} dk_forecast;

/* Whether a layer's sums are so long that each term rounds to too small an integer. */
bool dk_sums_are_too_long(const dk_scheme *scheme, const dk_conv *conv);

/* Mod P: the relative error of a layer's results on the input that suits it best. */
double dk_best_error(const dk_policy *policy, const dk_conv *conv);

/* The forecast lasts until `scratch` is used again. */
DK_MUST_USE dk_status dk_forecast_begin(dk_forecast *forecast, const dk_rounded_layer *layer,
                                        const dk_finisher *finisher, size_t items,
                                        size_t items_per_sample, dk_scratch *scratch);

/* Takes every row, in the order that dk_finish_row does. */
void dk_forecast_row(dk_forecast *forecast, const dk_result_row *row);
/* Instead of that, or after it. */
void dk_forecast_spoil_all(dk_forecast *forecast);

typedef struct dk_sample_precision {
    size_t recomputed; /* positions */
    float error;       /* the usual relative error of the others */
} dk_sample_precision;

/* After the last row. Leaves a mark on just the positions of the sample that are to be computed
 * again, and tells in `marked` whether there are any. */
dk_sample_precision dk_forecast_settle(dk_forecast *forecast, size_t sample, bool *marked);

#endif
