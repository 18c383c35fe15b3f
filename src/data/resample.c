/* Pillow's bytes follow from its conventions: rows are scaled first and rounded to 8 bits, then
 * columns; the filter widens with the reduction; weights sum to one and have 22 binary places. */
#include "data/resample.h"

#include <math.h>

#include "base/memory.h"
#include "data/resample_kernels.h"

/* How the inputs along one axis lie under the outputs. */
typedef struct axis {
    dk_filter filter;
    int inputs;
    double step;    /* inputs for each output */
    double stretch; /* of the filter */
} axis;

/* A triangle, or Keys' cubic with a = -1/2. */
static double filter_at(dk_filter filter, double offset) {
    const double t = fabs(offset);
    if (filter != DK_FILTER_BICUBIC)
        return t < 1 ? 1 - t : 0;
    if (t < 1)
        return (1.5 * t - 2.5) * t * t + 1;
    return t < 2 ? -0.5 * (((t - 5) * t + 8) * t - 4) : 0;
}

typedef struct footprint {
    double centre;
    int first, end;
} footprint;

static footprint footprint_of(const axis *along, int output) {
    const double reach = (along->filter == DK_FILTER_BICUBIC ? 2 : 1) * along->stretch;
    const double centre = (output + 0.5) * along->step;
    return (footprint){centre, (int)fmax(centre - reach + 0.5, 0),
                       (int)fmin(centre + reach + 0.5, along->inputs)};
}

static double weight_of(const axis *along, footprint under, int input) {
    return filter_at(along->filter, (input - under.centre + 0.5) * (1 / along->stretch));
}

/* Every output gets as many taps as the widest needs, so that the kernels never branch on it. */
static dk_status make_taps(dk_filter filter, int inputs, int scaled, int first_output, int outputs,
                           dk_filter_taps *taps) {
    const double step = (double)inputs / scaled;
    const axis along = {filter, inputs, step, fmax(step, 1)};
    *taps = (dk_filter_taps){.outputs = outputs, .count = 1};
    for (int i = 0; i < outputs; i++) {
        const footprint under = footprint_of(&along, first_output + i);
        taps->count = DK_MAX(taps->count, under.end - under.first);
    }
    taps->first = calloc((unsigned)outputs, sizeof *taps->first);
    taps->weights = calloc((unsigned)outputs * (size_t)taps->count, sizeof *taps->weights);
    if (!taps->first || !taps->weights)
        return dk_fail_memory();

    for (int i = 0; i < outputs; i++) {
        const footprint under = footprint_of(&along, first_output + i);
        double total = 0;
        for (int input = under.first; input < under.end; input++)
            total += weight_of(&along, under, input);
        taps->first[i] = DK_MIN(under.first, inputs - taps->count);
        int32_t *weights = taps->weights + (size_t)i * (size_t)taps->count;
        for (int input = under.first; input < under.end; input++)
            weights[input - taps->first[i]] =
                (int32_t)lround(weight_of(&along, under, input) / total * (1 << DK_WEIGHT_BITS));
    }
    return DK_OK;
}

static void free_taps(dk_filter_taps *taps) {
    free(taps->first);
    free(taps->weights);
}

static dk_status apply_taps(const dk_image *source, const dk_filter_taps *columns,
                            const dk_filter_taps *rows, dk_image *result) {
    const dk_resample_kernels *kernels = DK_SIMD_PICK(dk_resample_kernels);
    const size_t length = dk_image_row_bytes(result);
    const size_t source_length = dk_image_row_bytes(source);
    const int top = rows->first[0];
    const int height = rows->first[rows->outputs - 1] + rows->count - top;
    DK_AUTO_FREE uint8_t *narrowed = dk_alloc((size_t)height, length);
    DK_AUTO_FREE int32_t *sums = dk_alloc(length + DK_PIXEL_LANES, sizeof *sums);
    int32_t *wide = narrowed && sums ? calloc(source_length + DK_PIXEL_LANES, sizeof *wide) : NULL;
    if (!wide)
        return dk_fail_memory();

    for (int y = 0; y < height; y++)
        kernels->across(columns, (size_t)source->channels, dk_image_row(source, top + y), wide,
                        sums, narrowed + (size_t)y * length);
    for (int y = 0; y < rows->outputs; y++)
        kernels->down(rows->weights + (size_t)y * (size_t)rows->count, rows->count,
                      narrowed + (size_t)(rows->first[y] - top) * length, length, sums,
                      dk_image_row(result, y));
    free(wide);
    return DK_OK;
}

dk_status dk_resample(const dk_image *source, dk_image_size scaled, dk_crop region,
                      dk_filter filter, dk_image *result) {
    const dk_image_size size = region.size;
    DK_TRY(dk_image_new((size_t)size.height, (size_t)size.width, source->channels, result));
    dk_filter_taps columns = {0}, rows = {0};
    dk_status status =
        make_taps(filter, source->size.width, scaled.width, region.left, size.width, &columns);
    if (status == DK_OK)
        status =
            make_taps(filter, source->size.height, scaled.height, region.top, size.height, &rows);
    if (status == DK_OK)
        status = apply_taps(source, &columns, &rows, result);
    free_taps(&columns);
    free_taps(&rows);
    if (status != DK_OK)
        dk_image_free(result);
    return status;
}
