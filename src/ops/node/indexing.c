/* The operators on indices, integers and masks, whose tensors are small. */
#include <string.h>

#include "ops/node/kernels.h"
#include "ops/window.h"

bool dk_gather_forward(dk_axis axis, const float *table, dk_tensor_view indices, float *output) {
    const size_t count = dk_shape_elements(indices.shape);
    bool all_inside = true;
    for (size_t block = 0; block < axis.outer; block++, table += axis.length * axis.inner)
        for (size_t i = 0; i < count; i++, output += axis.inner)
            memcpy(output,
                   table + dk_index_place(indices.data[i], axis.length, &all_inside) * axis.inner,
                   axis.inner * sizeof *output);
    return all_inside;
}

bool dk_pick_forward(dk_axis axis, const float *table, dk_tensor_view indices, float *output) {
    const size_t rows = dk_shape_elements(indices.shape) / axis.outer / axis.inner;
    const float *index = indices.data;
    bool all_inside = true;
    for (size_t block = 0; block < axis.outer; block++, table += axis.length * axis.inner)
        for (size_t row = 0; row < rows; row++)
            for (size_t i = 0; i < axis.inner; i++)
                *output++ =
                    table[dk_index_place(*index++, axis.length, &all_inside) * axis.inner + i];
    return all_inside;
}

bool dk_whole_forward(dk_whole_params range, const float *input, float *output, size_t count) {
    bool all_inside = true;
    for (size_t i = 0; i < count; i++) {
        const float whole = truncf(input[i]) + 0.0F; /* integers have no negative zero */
        const bool inside = whole >= range.least && whole <= range.most;
        output[i] = inside ? whole : 0;
        all_inside &= inside;
    }
    return all_inside;
}

/* Where a formula is in its output, and in each input. */
typedef struct position {
    int64_t index[DK_MAX_RANK], at[3];
} position;

static inline void advance(const dk_formula_params *params, position *p) {
    const dk_shape *shape = &params->shape;
    for (int axis = shape->rank - 1; axis >= 0; axis--) {
        const bool wraps = ++p->index[axis] == shape->dims[axis];
        for (int i = 0; i < 3; i++)
            p->at[i] += params->reads[i].strides[axis] * (wraps ? 1 - shape->dims[axis] : 1);
        if (!wraps)
            break;
        p->index[axis] = 0;
    }
}

void dk_formula_forward(const dk_formula_params *params, const float *const *inputs, int count,
                        float *output) {
    position p = {0};
    for (size_t left = dk_shape_elements(&params->shape); left > 0; left--, advance(params, &p))
        *output++ = (float)dk_formula_apply(params->kind, inputs[0][p.at[0]],
                                            count > 1 ? inputs[1][p.at[1]] : 0,
                                            count > 2 ? inputs[2][p.at[2]] : 0);
}

static int64_t integer_at(const float *input, bool wide, int64_t at) {
    int64_t value = 0;
    if (wide)
        memcpy(&value, input + 2 * at, sizeof value);
    else if (fabsf(input[at]) < 0x1p63F)
        value = (int64_t)input[at];
    return value;
}

bool dk_integer_forward(const dk_integer_params *params, const float *const *inputs, int count,
                        float *output) {
    const size_t total = dk_shape_elements(&params->formula.shape);
    position p = {0};
    bool all_sound = true;
    for (size_t done = 0; done < total; done++, advance(&params->formula, &p)) {
        int64_t x[3] = {0};
        for (int i = 0; i < count; i++)
            x[i] = integer_at(inputs[i], params->wide_inputs[i], p.at[i]);
        int64_t y = x[0];
        const bool computed =
            params->copies ||
            (params->is_binary ? dk_binary_of_integers(params->binary, x[0], x[1], &y)
                               : dk_formula_of_integers(params->formula.kind, x, &y));
        const bool sound = computed && y >= params->least && y <= params->most;
        y = sound ? y : 0;
        if (params->wide_output)
            memcpy(output + 2 * done, &y, sizeof y);
        else
            output[done] = (float)y;
        all_sound &= sound;
    }
    return all_sound;
}

static void scan_line(const dk_scan_params *params, const float *input, float *output) {
    const dk_axis axis = params->axis;
    double total = params->kind == DK_SCAN_PRODUCT;
    size_t best = 0;
    for (size_t step = 0; step < axis.length; step++) {
        const size_t i = params->backwards ? axis.length - 1 - step : step;
        const float x = input[i * axis.inner], record = input[best * axis.inner];
        if (params->kind == DK_SCAN_RUNNING_SUM) {
            output[i * axis.inner] = (float)(params->exclusive ? total : total + x);
            total += x;
        } else if (params->kind == DK_SCAN_PRODUCT) {
            *output = (float)(total *= x);
        } else if (step == 0 || (params->kind == DK_SCAN_ARG_MAX ? x > record : x < record)) {
            *output = (float)(best = i);
        }
    }
}

void dk_scan_forward(const dk_scan_params *params, const float *input, float *output) {
    const dk_axis axis = params->axis;
    const size_t kept = params->kind == DK_SCAN_RUNNING_SUM ? axis.length : 1;
    for (size_t block = 0; block < axis.outer; block++)
        for (size_t i = 0; i < axis.inner; i++)
            scan_line(params, input + block * axis.length * axis.inner + i,
                      output + block * kept * axis.inner + i);
}

/* The first pixel of a window that has the largest value. */
static size_t best_pixel(const dk_pool_params *pool, const float *channel, int y, int x) {
    const dk_taps down = dk_taps_down(&pool->window, y), across = dk_taps_across(&pool->window, x);
    size_t best = SIZE_MAX;
    for (int ky = down.inside.first; ky < down.inside.end; ky++)
        for (int kx = across.inside.first; kx < across.inside.end; kx++) {
            const size_t pixel = dk_tap_pixel(&pool->window, down, across, ky, kx);
            if (best == SIZE_MAX ||
                channel[pixel * pool->channels] > channel[best * pool->channels])
                best = pixel;
        }
    return best == SIZE_MAX ? 0 : best;
}

void dk_pool_index_forward(const dk_pool_params *pool, const float *input, float *output) {
    const dk_window *w = &pool->window;
    const size_t pixels = (size_t)w->in_h * (size_t)w->in_w;
    for (size_t item = 0; item < pool->items; item++, input += pixels * pool->channels)
        for (int y = 0; y < w->out_h; y++)
            for (int x = 0; x < w->out_w; x++)
                for (size_t c = 0; c < pool->channels; c++)
                    *output++ = (float)((item * pool->channels + c) * pixels +
                                        best_pixel(pool, input + c, y, x));
}
