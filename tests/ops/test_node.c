/* Each operator on random shapes, against a reference that computes one element at a time. */
#include <math.h>

#include "ops/node.h"
#include "ops/samples.h"
#include "support/unit.h"

enum { ROUNDS = 150, MOST_INPUTS = 3, OUTPUT = MOST_INPUTS };

typedef struct trial {
    dk_node node;
    dk_value values[MOST_INPUTS + 1];
    float *inputs[MOST_INPUTS];
} trial;

typedef double reference(const trial *t, size_t index);

static void check(trial *t, uint64_t *seed, reference *wanted) {
    int inputs[] = {0, 1, 2};
    t->node.inputs = inputs;
    t->node.output = OUTPUT;
    const bool hostile = seeded_int(seed, 0, 3) == 0;
    for (int i = 0; i < t->node.input_count; i++) {
        const size_t count = dk_shape_elements(&t->values[i].shape);
        t->inputs[i] = new_floats(seed, count);
        if (hostile && count > 0)
            t->inputs[i][seeded_next(seed) % count] = seeded_int(seed, 0, 1) ? NAN : -INFINITY;
    }
    const dk_graph graph = {.values = t->values, .value_count = DK_COUNT(t->values)};
    const size_t count = dk_shape_elements(&t->values[OUTPUT].shape);
    DK_AUTO_FREE float *first = new_array(count, sizeof *first);
    FOR_EACH_ISA(isa) {
        DK_AUTO_FREE float *got = new_copies(0x7E7E7E7E, count);
        dk_node_forward(&graph, &t->node, (const float *const *)t->inputs, got);
        if (isa == DK_ISA_PORTABLE)
            memcpy(first, got, count * sizeof *got);
        expect_same_floats(got, first, count);
    }
    for (size_t i = 0; i < count; i++) {
        const double value = wanted(t, i);
        const bool close = first[i] == (float)value ||
                           (isfinite(value) && fabs(first[i] - value) <= 1e-5 * (1 + fabs(value)));
        if (isnan(value) ? !isnan(first[i]) : !close)
            fail_msg("element %zu of %s is %.9g, not %.9g", i,
                     dk_shape_format(&t->values[OUTPUT].shape).text, first[i], value);
    }
    for (int i = 0; i < t->node.input_count; i++)
        free(t->inputs[i]);
    t->node.inputs = NULL;
}

static dk_shape flat(size_t count) {
    return (dk_shape){1, {(int64_t)count}};
}

/* One or two axes are long enough to fill vectors. */
static dk_shape random_shape(uint64_t *seed) {
    dk_shape shape = {.rank = seeded_int(seed, 0, 5)};
    for (int i = 0; i < shape.rank; i++)
        shape.dims[i] = seeded_int(seed, 1, 4);
    for (int i = 0; shape.rank > 0 && i < 2; i++)
        shape.dims[seeded_int(seed, 0, shape.rank - 1)] = seeded_int(seed, 1, 37);
    return shape;
}

static void unravel(const dk_shape *shape, size_t index, int64_t *at) {
    for (int i = shape->rank - 1; i >= 0; index /= (size_t)shape->dims[i--])
        at[i] = (int64_t)index % shape->dims[i];
}

/* An axis of length 1 is broadcast. */
static double input_at(const trial *t, int input, const int64_t *at) {
    const dk_shape *shape = &t->values[input].shape;
    int64_t index = 0;
    for (int i = 0; i < shape->rank; i++)
        index = index * shape->dims[i] + at[i] % shape->dims[i];
    return t->inputs[input][index];
}

static double larger(double a, double b) {
    return isnan(a) || a > b ? a : b;
}

static double affine_reference(const trial *t, size_t index) {
    const dk_affine_params *affine = &t->node.affine;
    return fabs((double)t->inputs[0][index] * affine->scale[index % affine->channels] +
                affine->shift[index % affine->channels]);
}

static void affine_maps_channels_and_then_activates(void **state) {
    (void)state;
    uint64_t seed = 1;
    for (size_t channels = 1; channels < 40; channels++) {
        DK_AUTO_FREE float *scale = new_floats(&seed, channels);
        DK_AUTO_FREE float *shift = new_floats(&seed, channels);
        trial t = {.node = {.op = DK_OP_AFFINE,
                            .input_count = 1,
                            .activation = {.kind = DK_ACT_ABS},
                            .affine = {channels, scale, shift}}};
        t.values[0].shape = t.values[OUTPUT].shape = flat(19 * channels);
        check(&t, &seed, affine_reference);
    }
}

static double binary_reference(const trial *t, size_t index) {
    int64_t at[DK_MAX_RANK] = {0};
    unravel(&t->values[OUTPUT].shape, index, at);
    const double a = input_at(t, 0, at), b = input_at(t, 1, at);
    const double results[] = {
        [DK_BINARY_ADD] = a + b,           [DK_BINARY_SUBTRACT] = a - b,
        [DK_BINARY_MULTIPLY] = a * b,      [DK_BINARY_DIVIDE] = a / b,
        [DK_BINARY_POWER] = pow(a, b),     [DK_BINARY_MAX] = larger(a, b),
        [DK_BINARY_MIN] = -larger(-a, -b), [DK_BINARY_PRELU] = a < 0 ? a * b : a};
    return results[t->node.binary];
}

static void binary_operators_broadcast(void **state) {
    (void)state;
    uint64_t seed = 2;
    for (int round = 0; round < ROUNDS; round++) {
        trial t = {.node = {.op = DK_OP_BINARY,
                            .input_count = 2,
                            .binary = round % (DK_BINARY_PRELU + 1)}};
        t.values[0].shape = t.values[1].shape = t.values[OUTPUT].shape = random_shape(&seed);
        for (int i = 0; i < t.values[0].shape.rank; i++) {
            const int narrow = seeded_int(&seed, 0, 3);
            if (narrow < 2)
                t.values[narrow].shape.dims[i] = 1;
        }
        check(&t, &seed, binary_reference);
    }
}

static double pool_reference(const trial *t, size_t index) {
    const dk_pool_params *pool = &t->node.pool;
    const dk_window *w = &pool->window;
    int64_t out[DK_MAX_RANK] = {0};
    unravel(&t->values[OUTPUT].shape, index, out);
    double sum = 0, most = -INFINITY, taps = 0;
    for (int tap = 0; tap < w->kernel_h * w->kernel_w; tap++) {
        const int y = (int)out[1] * w->stride_h + tap / w->kernel_w * w->dilation_h - w->pad_top;
        const int x = (int)out[2] * w->stride_w + tap % w->kernel_w * w->dilation_w - w->pad_left;
        const bool inside = y >= 0 && y < w->in_h && x >= 0 && x < w->in_w;
        taps += pool->count_padding
                    ? y < w->in_h + pool->pad_bottom && x < w->in_w + pool->pad_right
                    : inside;
        if (inside) {
            const double value = input_at(t, 0, (int64_t[DK_MAX_RANK]){out[0], y, x, out[3]});
            sum += value;
            most = larger(most, value);
        }
    }
    return pool->average ? sum / fmax(taps, 1) : most;
}

static void pools_skip_or_count_padding(void **state) {
    (void)state;
    uint64_t seed = 3;
    for (int round = 0; round < ROUNDS; round++) {
        const dk_conv conv = random_conv(&seed);
        const dk_window w = conv.window;
        trial t = {.node = {.op = DK_OP_POOL,
                            .input_count = 1,
                            .pool = {w, 2, (size_t)conv.in_c, round % 3 > 0, round % 3 > 1,
                                     round % 2, round / 2 % 4}}};
        t.values[0].shape = (dk_shape){4, {2, w.in_h, w.in_w, conv.in_c}};
        t.values[OUTPUT].shape = (dk_shape){4, {2, w.out_h, w.out_w, conv.in_c}};
        check(&t, &seed, pool_reference);
    }
}

static dk_axis random_axis(uint64_t *seed, int longest) {
    dk_axis axis = {.outer = 2, .inner = 1};
    axis.length = (size_t)seeded_int(seed, 1, longest);
    if (seeded_int(seed, 0, 1))
        axis.inner = (size_t)seeded_int(seed, 2, 20);
    return axis;
}

static double along(const trial *t, dk_axis axis, size_t outer, size_t i, size_t inner) {
    return t->inputs[0][(outer * axis.length + i) * axis.inner + inner];
}

static double reduce_reference(const trial *t, size_t index) {
    const dk_axis axis = t->node.reduce.axis;
    double sum = 0, most = -INFINITY, least = INFINITY;
    for (size_t i = 0; i < axis.length; i++) {
        const double value = along(t, axis, index / axis.inner, i, index % axis.inner);
        sum += value;
        most = larger(most, value);
        least = -larger(-least, -value);
    }
    const double results[] = {[DK_REDUCE_MEAN] = sum / (double)axis.length,
                              [DK_REDUCE_SUM] = sum,
                              [DK_REDUCE_MAX] = most,
                              [DK_REDUCE_MIN] = least};
    return results[t->node.reduce.kind];
}

static void reductions_follow_their_axis(void **state) {
    (void)state;
    uint64_t seed = 4;
    for (int round = 0; round < ROUNDS; round++) {
        const dk_axis axis = random_axis(&seed, round % 5 ? 40 : 1500);
        trial t = {.node = {.op = DK_OP_REDUCE, .input_count = 1, .reduce = {round % 4, axis}}};
        t.values[0].shape = flat(axis.outer * axis.length * axis.inner);
        t.values[OUTPUT].shape = flat(axis.outer * axis.inner);
        check(&t, &seed, reduce_reference);
    }
}

static double softmax_reference(const trial *t, size_t index) {
    const dk_axis axis = t->node.softmax.axis;
    double sum = 0;
    for (size_t i = 0; i < axis.length; i++)
        sum += exp(along(t, axis, index / axis.inner / axis.length, i, index % axis.inner));
    const double share = exp((double)t->inputs[0][index]) / sum;
    return t->node.softmax.logarithm ? log(share) : share;
}

static void softmax_follows_its_axis(void **state) {
    (void)state;
    uint64_t seed = 5;
    for (int round = 0; round < ROUNDS; round++) {
        const dk_axis axis = random_axis(&seed, 70);
        trial t = {
            .node = {.op = DK_OP_SOFTMAX, .input_count = 1, .softmax = {round % 2, axis, false}}};
        t.values[0].shape = t.values[OUTPUT].shape = flat(axis.outer * axis.length * axis.inner);
        check(&t, &seed, softmax_reference);
    }
}

static void softmax_takes_huge_logits(void **state) {
    (void)state;
    const float logits[] = {3e38F, -3e38F, 3e38F, 0}, *inputs[] = {logits};
    dk_value value = {.shape = flat(4)};
    const dk_graph graph = {.values = &value, .value_count = 1};
    const dk_node node = {.op = DK_OP_SOFTMAX,
                          .inputs = (int[]){0},
                          .input_count = 1,
                          .softmax = {false, {1, 4, 1}, false}};
    FOR_EACH_ISA(isa) {
        float got[4];
        dk_node_forward(&graph, &node, inputs, got);
        expect_same_floats(got, (float[]){0.5F, 0, 0.5F, 0}, 4);
    }
}

static double concat_reference(const trial *t, size_t index) {
    int64_t at[DK_MAX_RANK] = {0};
    unravel(&t->values[OUTPUT].shape, index, at);
    int input = 0;
    for (; input < MOST_INPUTS - 1 && at[1] >= t->values[input].shape.dims[1]; input++)
        at[1] -= t->values[input].shape.dims[1];
    return input_at(t, input, at);
}

static void concat_interleaves_inputs_even_empty_ones(void **state) {
    (void)state;
    uint64_t seed = 6;
    for (int round = 0; round < ROUNDS; round++) {
        const int outer = 1 + round % 3;
        trial t = {.node = {.op = DK_OP_CONCAT, .input_count = 3, .concat_outer = (size_t)outer}};
        t.values[OUTPUT].shape = (dk_shape){2, {outer, 0}};
        for (int i = 0; i < MOST_INPUTS; i++) {
            t.values[i].shape = (dk_shape){2, {outer, seeded_int(&seed, 0, 4)}};
            t.values[OUTPUT].shape.dims[1] += t.values[i].shape.dims[1];
        }
        check(&t, &seed, concat_reference);
    }
}

static double permute_reference(const trial *t, size_t index) {
    int64_t at[DK_MAX_RANK] = {0}, source = t->node.permute.offset;
    unravel(&t->values[OUTPUT].shape, index, at);
    for (int i = 0; i < t->values[OUTPUT].shape.rank; i++)
        source += at[i] * t->node.permute.strides[i];
    return t->inputs[0][source];
}

static void permute_transposes_slices_reverses_and_broadcasts(void **state) {
    (void)state;
    static const int steps[] = {1, 1, 1, 1, 1, 2, -1, 0};
    uint64_t seed = 7;
    for (int round = 0; round < 3 * ROUNDS; round++) {
        trial t = {.node = {.op = DK_OP_PERMUTE, .input_count = 1}};
        const dk_shape shape = t.values[OUTPUT].shape = random_shape(&seed);
        int64_t size = 1;
        for (int i = 0; i < shape.rank; i++) {
            const int axis = (round + shape.rank - i) % shape.rank,
                      step = steps[seeded_next(&seed) % DK_COUNT(steps)];
            t.node.permute.strides[axis] = step * size;
            t.node.permute.offset += step < 0 ? (shape.dims[axis] - 1) * size : 0;
            size *= (shape.dims[axis] - 1) * abs(step) + 1;
        }
        t.values[0].shape = flat((size_t)size);
        check(&t, &seed, permute_reference);
    }
}

static double pad_reference(const trial *t, size_t index) {
    const dk_pad_params *pad = &t->node.pad;
    int64_t at[DK_MAX_RANK] = {0};
    unravel(&t->values[OUTPUT].shape, index, at);
    for (int i = 0; i < t->values[0].shape.rank; i++) {
        const int64_t last = t->values[0].shape.dims[i] - 1;
        for (at[i] -= pad->before[i]; at[i] < 0 || at[i] > last;) {
            if (pad->mode == DK_PAD_CONSTANT)
                return pad->fill;
            if (pad->mode == DK_PAD_WRAP)
                at[i] += at[i] < 0 ? last + 1 : -last - 1;
            else if (pad->mode == DK_PAD_REFLECT && last > 0)
                at[i] = at[i] < 0 ? -at[i] : 2 * last - at[i];
            else
                at[i] = at[i] < 0 ? 0 : last;
        }
    }
    return input_at(t, 0, at);
}

static void pad_fills_reflects_wraps_and_crops(void **state) {
    (void)state;
    uint64_t seed = 8;
    for (int round = 0; round < ROUNDS; round++) {
        trial t = {
            .node = {.op = DK_OP_PAD, .input_count = 1, .pad = {.mode = round % 4, .fill = 7}}};
        dk_shape shape = t.values[0].shape = random_shape(&seed);
        for (int i = 0; i < shape.rank; i++)
            if (seeded_int(&seed, 0, 1)) {
                t.node.pad.before[i] = seeded_int(&seed, -1, 4);
                shape.dims[i] += t.node.pad.before[i] + seeded_int(&seed, 0, 3);
            }
        t.values[OUTPUT].shape = shape;
        check(&t, &seed, pad_reference);
    }
}

static double copy_reference(const trial *t, size_t index) {
    return t->node.op == DK_OP_RESHAPE ? t->inputs[0][index] : -t->inputs[0][index];
}

static void reshape_copies_and_an_activation_maps(void **state) {
    (void)state;
    uint64_t seed = 9;
    trial trials[] = {{.node = {.op = DK_OP_RESHAPE, .input_count = 1}},
                      {.node = {.op = DK_OP_ACTIVATION,
                                .input_count = 1,
                                .activation = {.kind = DK_ACT_NEGATE}}}};
    for (size_t i = 0; i < DK_COUNT(trials); i++) {
        trials[i].values[0].shape = trials[i].values[OUTPUT].shape = flat(37);
        check(&trials[i], &seed, copy_reference);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(affine_maps_channels_and_then_activates),
        cmocka_unit_test(binary_operators_broadcast),
        cmocka_unit_test(pools_skip_or_count_padding),
        cmocka_unit_test(reductions_follow_their_axis),
        cmocka_unit_test(softmax_follows_its_axis),
        cmocka_unit_test(softmax_takes_huge_logits),
        cmocka_unit_test(concat_interleaves_inputs_even_empty_ones),
        cmocka_unit_test(permute_transposes_slices_reverses_and_broadcasts),
        cmocka_unit_test(pad_fills_reflects_wraps_and_crops),
        cmocka_unit_test(reshape_copies_and_an_activation_maps),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
