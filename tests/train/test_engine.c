/* The three products of training, on real workers, against the plain references. */
#include <math.h>

#include "base/memory.h"
#include "ops/window.h"
#include "support/conv_cases.h"
#include "support/unit.h"
#include "train/engine/engine.h"

#define ITEMS 5
#define MOST_LAYERS 64
enum { OUTPUT, INPUT_GRADIENT, WEIGHT_GRADIENT, PRODUCTS };

typedef struct problem {
    float *weights, *input, *output_gradient;
    float *addend; /* to the input gradient, in every other problem */
    size_t sizes[PRODUCTS];
    double *truth[PRODUCTS];
    float *found[PRODUCTS], *first_exact[PRODUCTS];
} problem;

static problem problems[MOST_LAYERS];
static dk_engine_layer layers[MOST_LAYERS];
static size_t layer_count;

static float *seeded_floats(size_t count, float scale, uint64_t *seed) {
    float *values = malloc(count * sizeof *values);
    require(values);
    for (size_t i = 0; i < count; i++)
        values[i] = seeded_float(seed) * scale;
    return values;
}

static void solve(const dk_conv *conv, size_t items, problem *p) {
    const size_t in = dk_conv_inputs(conv);
    const size_t out = dk_conv_outputs(conv);
    const size_t terms = dk_conv_terms(conv);
    for (size_t item = 0; item < items; item++)
        reference_conv_float(conv, p->weights, p->input + item * in, p->truth[OUTPUT] + item * out);
    for (size_t o = 0; o < out; o++)
        for (size_t term = 0; term < terms; term++) {
            const ptrdiff_t at = conv_input_index(conv, o, term);
            for (size_t item = 0; at >= 0 && item < items; item++)
                p->truth[INPUT_GRADIENT][item * in + at] +=
                    (double)p->output_gradient[item * out + o] *
                    p->weights[o % (size_t)conv->out_c * terms + term];
        }
    reference_gradient_float(conv, p->input, p->output_gradient, items, p->truth[WEIGHT_GRADIENT]);
}

static void pose(const char *name, dk_conv conv, size_t items) {
    uint64_t seed = layer_count;
    require(layer_count < MOST_LAYERS);
    problem *p = &problems[layer_count];
    *p = (problem){.sizes = {items * dk_conv_outputs(&conv), items * dk_conv_inputs(&conv),
                             dk_conv_weights(&conv)}};
    p->weights = seeded_floats(p->sizes[WEIGHT_GRADIENT], 0.1F, &seed);
    p->input = seeded_floats(p->sizes[INPUT_GRADIENT], 30, &seed);
    p->output_gradient = seeded_floats(p->sizes[OUTPUT], 1e-7F, &seed);
    for (int i = 0; i < PRODUCTS; i++) {
        p->truth[i] = calloc(p->sizes[i], sizeof(double));
        p->found[i] = seeded_floats(p->sizes[i], 1, &seed);
        require(p->truth[i]);
    }
    solve(&conv, items, p);
    if (layer_count % 2)
        p->addend = seeded_floats(p->sizes[INPUT_GRADIENT], 1e-8F, &seed);
    for (size_t i = 0; p->addend && i < p->sizes[INPUT_GRADIENT]; i++)
        p->truth[INPUT_GRADIENT][i] += p->addend[i];
    layers[layer_count++] = (dk_engine_layer){name, conv, items, true, true, .weights = p->weights};
}

static int pose_all(void **state) {
    (void)state;
    pose("several sums", square_conv(64, 3, 2, 2, 3, 1), 70);
    for (size_t i = 0; i < conv_case_count; i++)
        pose(conv_cases[i].name, conv_cases[i].conv, ITEMS);
    pose("wide enough for Winograd", square_conv(6, 3, 1, 64, 16, 1), 2);
    return 0;
}

static void forget(problem *p) {
    free(p->weights);
    free(p->input);
    free(p->addend);
    free(p->output_gradient);
    for (int i = 0; i < PRODUCTS; i++) {
        free(p->truth[i]);
        free(p->found[i]);
        free(p->first_exact[i]);
    }
}

static int forget_all(void **state) {
    (void)state;
    for (problem *p = problems; p < problems + layer_count; p++)
        forget(p);
    return 0;
}

typedef struct rig {
    dk_options *options;
    dk_engine *engine;
    size_t layers;
} rig;

/* `settings` is "name=value name=value ...". */
static rig open_rig(const char *settings, size_t count) {
    static atomic_bool never;
    rig r = {.layers = DK_MIN(count, layer_count)};
    assert_ok(dk_options_new(&r.options));
    assert_ok(dk_options_set(r.options, "offload", "all"));
    assert_ok(dk_options_set(r.options, "worker-program", DK_BIN_DIR "/darknight-worker"));
    assert_ok(dk_options_set(r.options, "cache", "none"));
    char *text = strdup(settings);
    char *rest = text;
    for (char *value = NULL; (value = strsep(&rest, " "));) {
        const char *name = strsep(&value, "=");
        assert_ok(dk_options_set(r.options, name, value));
    }
    free(text);
    const dk_engine_config config = {r.options, layers, r.layers, .cancel = &never};
    assert_ok(dk_engine_open(&config, &r.engine));
    return r;
}

static void run_layer(const rig *r, size_t index) {
    const problem *p = &problems[index];
    const size_t items = layers[index].items;
    const dk_forward forward = {p->input,           items,
                                .will_learn = true, .least = -INFINITY,
                                .most = INFINITY,   .output = p->found[OUTPUT]};
    const dk_backward backward = {p->input, p->output_gradient, items, .dither = 7,
                                  .weight_gradient = p->found[WEIGHT_GRADIENT]};
    assert_ok(dk_engine_forward(r->engine, index, &forward));
    assert_ok(dk_engine_input_gradient(r->engine, index, p->output_gradient, items, p->addend,
                                       (dk_watch){0}, p->found[INPUT_GRADIENT]));
    assert_ok(dk_engine_weight_gradient(r->engine, index, &backward));
}

static double error_of(const problem *p, int product) {
    double wrong = 0;
    double whole = 1e-300;
    for (size_t i = 0; i < p->sizes[product]; i++) {
        wrong += pow(p->found[product][i] - p->truth[product][i], 2);
        whole += pow(p->truth[product][i], 2);
    }
    return sqrt(wrong / whole);
}

/* Returns the report's count of `key`, a number or a list. */
static size_t close_rig(rig *r, const char *key) {
    json_t *report = dk_engine_report(r->engine);
    const json_t *value = json_object_get(report, key);
    require(value);
    const size_t count = json_array_size(value) + (size_t)json_integer_value(value);
    json_decref(report);
    dk_engine_close(r->engine);
    dk_options_free(r->options);
    return count;
}

static void expect_close(const rig *r, double tolerance) {
    for (size_t i = 0; i < r->layers; i++) {
        run_layer(r, i);
        for (int product = 0; product < PRODUCTS; product++)
            if (!(error_of(&problems[i], product) <= tolerance))
                fail_msg("%s, product %d: error %g", layers[i].name, product,
                         error_of(&problems[i], product));
    }
}

/* Whichever exact run comes first sets the bits that all others must give. */
static void expect_exact(const rig *r) {
    expect_close(r, 5e-3);
    for (problem *p = problems; p < problems + r->layers; p++)
        for (int i = 0; i < PRODUCTS; i++) {
            const size_t bytes = p->sizes[i] * sizeof(float);
            if (!p->first_exact[i]) {
                require(p->first_exact[i] = malloc(bytes));
                memcpy(p->first_exact[i], p->found[i], bytes);
            }
            assert_memory_equal(p->first_exact[i], p->found[i], bytes);
        }
}

static void float_schemes_match_the_references(void **state) {
    (void)state;
    const struct {
        const char *settings;
        double tolerance;
    } runs[] = {
        {"scheme=trusted threads=2", 1e-5},
        {"scheme=open accept-leak=true", 1e-5},
        {"scheme=gaussian accept-leak=true sigma=1000 k=2", 5e-3},
        {"scheme=gaussian accept-leak=true sigma=1000 workers=1 verify=redundancy", 5e-3},
    };
    for (size_t i = 0; i < DK_COUNT(runs); i++) {
        rig r = open_rig(runs[i].settings, SIZE_MAX);
        expect_close(&r, runs[i].tolerance);
        assert_int_equal(close_rig(&r, "retries"), 0);
    }
}

static void exact_gives_the_same_bits_in_every_setting(void **state) {
    (void)state;
    const char *const settings[] = {
        "weights=hidden",
        "weights=public k=3",
        "weights=public workers=2",
        "weights=hidden k=2 collusion=2",
        "weights=public k=1 collusion=3 threads=2",
        "weights=public workers=1 accept-leak=true verify=redundancy",
    };
    for (size_t i = 0; i < DK_COUNT(settings); i++) {
        rig r = open_rig(settings[i], i < 2 ? SIZE_MAX : 8);
        expect_exact(&r);
        assert_int_equal(close_rig(&r, "retries"), 0);
    }
}

static void faults_change_no_bit(void **state) {
    (void)state;
    /* Each strikes in a product of its own: a lie is thrown away unseen if another worker fails. */
    const char *const settings[] = {
        "weights=hidden drill=1=gradient:2 drill=2=change:1 drill=0=die:14",
        "weights=hidden k=2 drill=1=die:1 drill=1=change:2 drill=1=gradient:1",
        "weights=public workers=3 drill=2=gradient:1 drill=2=gradient:1 drill=2=gradient:1",
    };
    for (size_t i = 0; i < DK_COUNT(settings); i++) {
        rig r = open_rig(settings[i], 6);
        expect_exact(&r);
        assert_int_equal(close_rig(&r, "faults"), 3);
    }
}

static void wrong_float_gradients_are_caught(void **state) {
    (void)state;
    const char *const settings[] = {
        "scheme=open accept-leak=true drill=gradient:4",
        "scheme=gaussian accept-leak=true sigma=100 k=1 drill=gradient:4",
        "scheme=gaussian accept-leak=true sigma=100 k=1 drill=gradient:4 verify=redundancy",
    };
    for (size_t i = 0; i < DK_COUNT(settings); i++) {
        rig r = open_rig(settings[i], 4);
        expect_close(&r, 1e-3);
        json_t *report = dk_engine_report(r.engine);
        const json_t *gaussian = json_object_get(report, "gaussian");
        const double loosest =
            json_real_value(json_object_get(gaussian, "gradient_check_tolerance"));
        require(i == 0 ? !gaussian : loosest > 0 && loosest < 1);
        json_decref(report);
        assert_int_equal(close_rig(&r, "retries"), 1);
    }
}

static void new_weights_reach_every_context(void **state) {
    (void)state;
    const char *const settings[] = {"weights=hidden threads=2",
                                    "weights=public workers=1 threads=2"};
    problem *p = problems;
    for (size_t run = 0; run < DK_COUNT(settings); run++) {
        rig r = open_rig(settings[run], 1);
        for (int step = 0; step < 2; step++) {
            run_layer(&r, 0);
            for (size_t i = 0; i < p->sizes[WEIGHT_GRADIENT]; i++)
                p->weights[i] = -p->weights[i];
            dk_engine_reweigh(r.engine, 0);
            assert_float_equal(error_of(p, OUTPUT), 2 * step, 1e-2);
            assert_float_equal(error_of(p, INPUT_GRADIENT), 2 * step, 1e-2);
        }
        assert_int_equal(close_rig(&r, "faults"), 0);
    }
}

static void lattice_matches_the_references_through_faults(void **state) {
    (void)state;
    rig r = open_rig("scheme=lattice weights=public", SIZE_MAX);
    expect_close(&r, 5e-3);
    assert_int_equal(close_rig(&r, "retries"), 0);
    /* A worker's first product is a table, and its later ones are results too. */
    const char *const settings[] = {
        "scheme=lattice weights=public drill=change:1 drill=change:3",
        "scheme=lattice weights=public drill=die:2 drill=weights:1 isolate=true",
    };
    for (size_t i = 0; i < DK_COUNT(settings); i++) {
        r = open_rig(settings[i], 3);
        expect_close(&r, 5e-3);
        assert_int_equal(close_rig(&r, "faults"), 2);
    }
}

/* Returns the share of the input gradient's positions that were recomputed. */
static double guard_gradient(dk_conv conv, size_t items, float (*size)(size_t pixel)) {
    const dk_engine_layer before = layers[0];
    pose("guarded", conv, items);
    problem *p = &problems[--layer_count];
    layers[0] = layers[layer_count];
    for (size_t i = 0; i < p->sizes[OUTPUT]; i++)
        p->output_gradient[i] *= size(i / (size_t)conv.out_c);
    memset(p->truth[INPUT_GRADIENT], 0, p->sizes[INPUT_GRADIENT] * sizeof(double));
    solve(&conv, items, p);
    rig r = open_rig("scheme=lattice weights=public", 1);
    float *found = p->found[INPUT_GRADIENT];
    assert_ok(dk_engine_input_gradient(r.engine, 0, p->output_gradient, items, NULL, (dk_watch){0},
                                       found));
    assert_true(error_of(p, INPUT_GRADIENT) < 3e-2);
    for (size_t i = 0; dk_conv_pixels(&conv) == 1 && i < p->sizes[INPUT_GRADIENT]; i++)
        assert_true(p->truth[INPUT_GRADIENT][i] != 0 || found[i] == 0);
    json_t *report = dk_engine_report(r.engine);
    const double share = json_number_value(json_object_get(report, "recomputed_share"));
    json_decref(report);
    close_rig(&r, "faults");
    layers[0] = before;
    forget(p);
    return share;
}

static float zero_or_of_any_size(size_t pixel) {
    return pixel % 3 ? 0 : powf(10, -(float)(pixel % 20));
}

static float heavy_tailed(size_t pixel) {
    return pixel % 50 ? 0.01F : 1;
}

static float lone_spike(size_t pixel) {
    return pixel == 5000;
}

static void gradients_are_recomputed_only_where_noise_drowns_them(void **state) {
    (void)state;
    assert_true(guard_gradient(dk_conv_dense(24, 40), 60, zero_or_of_any_size) == 0);
    assert_true(guard_gradient(square_conv(32, 3, 1, 2, 32, 1), 1, heavy_tailed) == 0);
    assert_true(guard_gradient(square_conv(128, 3, 1, 2, 32, 1), 1, lone_spike) == 1);
}

static void a_nan_gives_nan_and_blames_nobody(void **state) {
    (void)state;
    const char *const settings[] = {"weights=hidden", "scheme=gaussian accept-leak=true k=1",
                                    "scheme=lattice weights=public"};
    problem *p = problems;
    const float before = p->output_gradient[3];
    p->output_gradient[3] = NAN;
    for (size_t i = 0; i < DK_COUNT(settings); i++) {
        rig r = open_rig(settings[i], 1);
        run_layer(&r, 0);
        require(isnan(p->found[WEIGHT_GRADIENT][dk_conv_terms(&layers[0].conv) - 1]));
        assert_int_equal(close_rig(&r, "retries"), 0);
    }
    p->output_gradient[3] = before;
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(float_schemes_match_the_references),
        cmocka_unit_test(exact_gives_the_same_bits_in_every_setting),
        cmocka_unit_test(faults_change_no_bit),
        cmocka_unit_test(wrong_float_gradients_are_caught),
        cmocka_unit_test(new_weights_reach_every_context),
        cmocka_unit_test(lattice_matches_the_references_through_faults),
        cmocka_unit_test(gradients_are_recomputed_only_where_noise_drowns_them),
        cmocka_unit_test(a_nan_gives_nan_and_blames_nobody),
    };
    return cmocka_run_group_tests(tests, pose_all, forget_all);
}
