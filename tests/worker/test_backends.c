/* One list of cases on every back end, against plain references. Where there is an NVIDIA card,
 * this tests CUDA on it. */
#include <math.h>
#include <pthread.h>
#include <stdio.h>

#include "base/memory.h"
#include "support/conv_cases.h"
#include "support/unit.h"
#include "worker/cuda/stand_in.h"
#include "worker/gpu/driver.h"
#include "worker/selftest.h"

typedef struct bench {
    const dk_backend *backend;
    dk_device *device;
    dk_device_queue *queue;
} bench;

/* The operands of one operation, and what the reference makes of them. */
typedef struct problem {
    dk_conv conv;
    dk_numbers numbers;
    size_t items, count;
    bool gradient;
    void *input, *other; /* `other` is the weights or the output's gradient */
    void *expected;      /* uint32_t or double */
    void *results;
} problem;

static void *random_values(size_t count, dk_numbers numbers, uint64_t *seed) {
    void *values = malloc(count * (numbers == DK_NUMBERS_MODULAR ? 2 : 4) + !count);
    require(values);
    for (size_t i = 0; i < count; i++)
        if (numbers == DK_NUMBERS_FLOAT)
            ((float *)values)[i] = seeded_float(seed);
        else if (numbers == DK_NUMBERS_MODULAR)
            ((int16_t *)values)[i] = (int16_t)seeded_int(seed, INT16_MIN, INT16_MAX);
        else
            ((uint32_t *)values)[i] = (uint32_t)(seeded_next(seed) % DK_MODULUS);
    return values;
}

static void solve_plainly(const problem *p) {
    const dk_conv *conv = &p->conv;
    if (p->gradient && p->numbers == DK_NUMBERS_FLOAT)
        reference_gradient_float(conv, p->input, p->other, p->items, p->expected);
    else if (p->gradient)
        reference_gradient_modular(conv, p->input, p->other, p->items, p->expected);
    for (size_t item = 0; !p->gradient && item < p->items; item++) {
        const void *input = (uint32_t *)p->input + item * dk_conv_inputs(conv);
        const size_t at = item * dk_conv_outputs(conv);
        if (p->numbers == DK_NUMBERS_FLOAT)
            reference_conv_float(conv, p->other, input, (double *)p->expected + at);
        else if (p->numbers == DK_NUMBERS_MODULAR)
            reference_conv_modular(conv, p->other, input, (uint32_t *)p->expected + at);
        else
            reference_conv_shared(conv, p->other, input, (uint32_t *)p->expected + at);
    }
}

static problem pose(dk_conv conv, dk_numbers numbers, bool gradient, size_t items) {
    assert_ok(dk_conv_validate(&conv));
    uint64_t seed = dk_conv_weights(&conv) + items;
    const dk_numbers data = numbers == DK_NUMBERS_FLOAT ? numbers : DK_NUMBERS_SHARED;
    const size_t outputs = items * dk_conv_outputs(&conv), weights = dk_conv_weights(&conv);
    problem p = {conv, numbers, items, gradient ? weights : outputs, .gradient = gradient};
    p.input = random_values(items * dk_conv_inputs(&conv), data, &seed);
    p.other =
        gradient ? random_values(outputs, data, &seed) : random_values(weights, numbers, &seed);
    p.expected = calloc(p.count, sizeof(double));
    p.results = calloc(p.count, sizeof(float));
    require(p.expected && p.results);
    solve_plainly(&p);
    return p;
}

static void discard(problem *p) {
    free(p->input);
    free(p->other);
    free(p->expected);
    free(p->results);
}

static dk_status solve(const bench *b, const problem *p) {
    memset(p->results, 0xff, p->count * sizeof(float));
    if (p->gradient)
        return b->backend->gradient(b->queue, &p->conv, p->numbers, p->input, p->other, p->items,
                                    p->results);
    /* The caller's weights last only as long as the call. */
    const size_t bytes = dk_conv_weight_bytes(&p->conv, p->numbers);
    void *weights = malloc(bytes);
    require(weights);
    memcpy(weights, p->other, bytes);
    dk_device_layer *layer = NULL;
    size_t resident = 0;
    dk_status status =
        b->backend->load(b->device, &p->conv, p->numbers, weights, &layer, &resident);
    free(weights);
    DK_TRY(status);
    status = b->backend->forward(b->queue, layer, p->input, p->items, p->results);
    b->backend->unload(layer);
    return status;
}

static bool is_right(const problem *p) {
    if (p->numbers != DK_NUMBERS_FLOAT)
        return memcmp(p->results, p->expected, p->count * sizeof(uint32_t)) == 0;
    const double terms = dk_conv_multiplies(&p->conv) * (double)p->items / (double)p->count;
    for (size_t i = 0; i < p->count; i++)
        if (!(fabs(((float *)p->results)[i] - ((double *)p->expected)[i]) <= 2e-7 * (terms + 1)))
            return false;
    return true;
}

/* Too large for the small cards in each direction, and past the longest side of a tile. */
static const conv_case large_cases[] = {
    {"many weights", {{1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0}, 700, 520, 1}},
    {"long row", {{1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0}, 33000, 2, 1}},
    {"large image", {{190, 180, 190, 180, 1, 2, 1, 1, 1, 1, 0, 1}, 1, 1, 1}},
    {"sparse reads", {{300, 300, 6, 6, 1, 1, 50, 50, 1, 1, 0, 0}, 7, 3, 1}},
    {"only padding", {{1, 1, 1, 2, 1, 1, 1, 1, 1, 1, 3, 3}, 2, 2, 1}},
};

static problem *problems;
static size_t problem_count;

static const conv_case *case_at(size_t index) {
    return index < conv_case_count ? &conv_cases[index] : &large_cases[index - conv_case_count];
}

static const struct {
    dk_numbers numbers;
    bool gradient;
    const char *name;
} operations[] = {{DK_NUMBERS_FLOAT, false, "float"},
                  {DK_NUMBERS_MODULAR, false, "modular"},
                  {DK_NUMBERS_SHARED, false, "shared"},
                  {DK_NUMBERS_FLOAT, true, "float gradient"},
                  {DK_NUMBERS_MODULAR, true, "modular gradient"}};

static int pose_all(void **state) {
    (void)state;
    problem_count = (conv_case_count + DK_COUNT(large_cases)) * DK_COUNT(operations);
    problems = calloc(problem_count, sizeof *problems);
    require(problems);
    for (size_t i = 0; i < problem_count; i++) {
        const size_t index = i / DK_COUNT(operations), operation = i % DK_COUNT(operations);
        problems[i] = pose(case_at(index)->conv, operations[operation].numbers,
                           operations[operation].gradient, index < conv_case_count ? 1 + i % 3 : 1);
    }
    return 0;
}

static int discard_all(void **state) {
    (void)state;
    for (size_t i = 0; i < problem_count; i++)
        discard(&problems[i]);
    free(problems);
    return 0;
}

static void close_bench(bench *b) {
    if (b->queue)
        b->backend->free_queue(b->queue);
    if (b->device)
        b->backend->close(b->device);
}

typedef struct connection {
    bench bench;
    dk_device_layer *layer;
    problem problem;
    bool right;
} connection;

static void *use_connection(void *argument) {
    connection *c = argument;
    const problem *p = &c->problem;
    const dk_backend *backend = c->bench.backend;
    c->right = backend->new_queue(c->bench.device, &c->bench.queue) == DK_OK;
    for (int round = 0; c->right && round < 3; round++)
        c->right =
            backend->forward(c->bench.queue, c->layer, p->input, p->items, p->results) == DK_OK &&
            is_right(p) && solve(&c->bench, p) == DK_OK && is_right(p);
    if (c->bench.queue)
        backend->free_queue(c->bench.queue);
    return NULL;
}

static void check_connections_at_once(const bench *b, dk_numbers numbers) {
    const dk_conv conv = square_conv(9, 3, 1, 8, 8, 1);
    connection connections[3];
    pthread_t threads[DK_COUNT(connections)];
    dk_device_layer *layer = NULL;
    size_t bytes = 0;
    for (size_t i = 0; i < DK_COUNT(connections); i++) {
        connection *c = &connections[i];
        *c = (connection){{b->backend, b->device, NULL}, .problem = pose(conv, numbers, false, 2)};
        if (!layer)
            assert_ok(
                b->backend->load(b->device, &conv, numbers, c->problem.other, &layer, &bytes));
        c->layer = layer;
        require(pthread_create(&threads[i], NULL, use_connection, c) == 0);
    }
    for (size_t i = 0; i < DK_COUNT(connections); i++)
        require(pthread_join(threads[i], NULL) == 0);
    for (size_t i = 0; i < DK_COUNT(connections); i++) {
        assert_true(connections[i].right);
        discard(&connections[i].problem);
    }
    b->backend->unload(layer);
}

static void check_everything(const dk_backend *backend, dk_device *device) {
    bench b = {backend, device, NULL};
    print_message("%s\n", backend->describe(device));
    assert_ok(dk_device_self_test(backend, device));
    assert_ok(backend->new_queue(device, &b.queue));
    for (size_t i = 0; i < problem_count; i++) {
        const dk_status status = solve(&b, &problems[i]);
        if (status != DK_OK || !is_right(&problems[i]))
            fail_msg("%s, %s: %s", case_at(i / DK_COUNT(operations))->name,
                     operations[i % DK_COUNT(operations)].name, status ? dk_last_error() : "wrong");
    }
    check_connections_at_once(&b, DK_NUMBERS_MODULAR);
    check_connections_at_once(&b, DK_NUMBERS_FLOAT);
    close_bench(&b);
}

static void check_named_device(const char *name, bool required) {
    const dk_backend *backend = NULL;
    dk_device *device = NULL;
    dk_device_id id;
    assert_ok(dk_backend_find(name, &backend, &id));
    const dk_status status = backend->open(id, 2, &device);
    if (status == DK_ERR_USAGE && !required)
        skip_for("cuda-card", dk_last_error());
    assert_ok(status);
    check_everything(backend, device);
}

static void cpu(void **state) {
    (void)state;
    check_named_device("cpu", true);
}

static void cuda_card(void **state) {
    (void)state;
    check_named_device("cuda", false);
}

static void device_names(void **state) {
    (void)state;
    const dk_backend *backend = NULL;
    dk_device_id id;
    assert_ok(dk_backend_find("cuda:12", &backend, &id));
    assert_ptr_equal(backend, &dk_gpu_backend);
    require(strcmp(id.kind, "cuda") == 0 && id.index == 12);
    assert_ok(dk_backend_find("opencl", &backend, &id));
    assert_ptr_equal(backend, &dk_gpu_backend);
    require(strcmp(id.kind, "opencl") == 0 && id.index == 0);
    const char *unknown[] = {"", "gpu", "cud", "cudas", ":1", "../cuda"};
    for (size_t i = 0; i < DK_COUNT(unknown); i++)
        assert_fails(dk_backend_find(unknown[i], &backend, &id), DK_ERR_USAGE, "unknown device");
    const char *misnumbered[] = {"cuda:", "cuda:-1", "cuda:x", "cuda:1:2", "cuda:256"};
    for (size_t i = 0; i < DK_COUNT(misnumbered); i++)
        assert_fails(dk_backend_find(misnumbered[i], &backend, &id), DK_ERR_USAGE, "the number");
    const dk_gpu_api *api = NULL;
    assert_fails(dk_gpu_load_module("absent", &api), DK_ERR_USAGE, "built without absent");
}

#ifdef DK_HAS_OPENCL
static void opencl(void **state) {
    (void)state;
    check_named_device("opencl", true);
}

static void opencl_with_clblast(void **state) {
    (void)state;
    require(setenv("DARKNIGHT_CLBLAST", "1", 1) == 0);
    /* PoCL would spend a minute optimising two dozen kernels, of which one is used. */
    require(setenv("CLBLAST_BUILD_OPTIONS", " -cl-opt-disable ", 0) == 0);
    check_named_device("opencl", true);
}

static const dk_gpu_api *real_opencl;

static dk_gpu_problem open_small(int index, int threads, dk_gpu **gpu, dk_gpu_facts *facts) {
    const dk_gpu_problem failure = real_opencl->open(index, threads, gpu, facts);
    facts->memory = 8 << 20;
    return failure;
}

static void opencl_small(void **state) {
    (void)state;
    assert_ok(dk_gpu_load_module("opencl", &real_opencl));
    dk_gpu_api api = *real_opencl;
    api.open = open_small;
    dk_device *device = NULL;
    assert_fails(dk_gpu_open(&api, 255, 2, &device), DK_ERR_USAGE, "no device opencl:255");
    assert_ok(dk_gpu_open(&api, 0, 2, &device));
    check_everything(&dk_gpu_backend, device);
}
#endif

#ifdef DK_HAS_CUDA
static void check_stand_in(int index) {
    dk_device *device = NULL;
    assert_ok(dk_gpu_open(&dk_gpu_module, index, 1, &device));
    check_everything(&dk_gpu_backend, device);
    assert_int_equal(stand_in_live_objects(), 0);
}

static void cuda_stand_in(void **state) {
    (void)state;
    check_stand_in(STAND_IN_LARGE);
    dk_device *device = NULL;
    assert_fails(dk_gpu_open(&dk_gpu_module, STAND_IN_DEVICES, 1, &device), DK_ERR_USAGE,
                 "no device cuda:2");
}

static void cuda_small_stand_in(void **state) {
    (void)state;
    check_stand_in(STAND_IN_SMALL);
}

static dk_status open_stand_in(int index, bench *b) {
    *b = (bench){.backend = &dk_gpu_backend};
    DK_TRY(dk_gpu_open(&dk_gpu_module, index, 1, &b->device));
    return b->backend->new_queue(b->device, &b->queue);
}

static void random_shapes_on_a_small_card(void **state) {
    (void)state;
    bench b;
    assert_ok(open_stand_in(STAND_IN_SMALL, &b));
    uint64_t seed = 5;
    for (size_t round = 0; round < 150; round++) {
        int sizes[12];
        const int most[] = {12, 12, 9, 9, 3, 3, 3, 3, 2, 2, 4, 4};
        for (size_t i = 0; i < DK_COUNT(sizes); i++)
            sizes[i] = seeded_int(&seed, i < 10, most[i]);
        dk_conv conv = {.groups = seeded_int(&seed, 1, 3)};
        memcpy(&conv.window, sizes, sizeof conv.window);
        if (round % 3 == 0)
            conv.window.kernel_h = conv.window.kernel_w = 1;
        conv.in_c = conv.groups * seeded_int(&seed, 1, round % 3 ? 20 : 150);
        conv.out_c = conv.groups * seeded_int(&seed, 1, 20);
        problem p = pose(conv, DK_NUMBERS_MODULAR, round % 2, (size_t)seeded_int(&seed, 1, 3));
        if (solve(&b, &p) != DK_OK || !is_right(&p))
            fail_msg("round %zu is wrong", round);
        discard(&p);
    }
    close_bench(&b);
}

static size_t bytes_sent_by_forward(const bench *b, dk_device_layer *layer, const problem *p) {
    const size_t before = stand_in_uploaded_bytes();
    assert_ok(b->backend->forward(b->queue, layer, p->input, p->items, p->results));
    assert_true(is_right(p));
    return stand_in_uploaded_bytes() - before;
}

static void weights_stay_on_the_card_while_it_has_room(void **state) {
    (void)state;
    bench b;
    assert_ok(open_stand_in(STAND_IN_SMALL, &b));
    problem p = pose(dk_conv_dense(64, 3000), DK_NUMBERS_MODULAR, false, 1);
    const size_t weight_bytes = dk_conv_weights(&p.conv) * sizeof(uint32_t);
    dk_device_layer *first = NULL, *second = NULL;
    size_t bytes = 0;
    assert_ok(b.backend->load(b.device, &p.conv, p.numbers, p.other, &first, &bytes));
    assert_ok(b.backend->load(b.device, &p.conv, p.numbers, p.other, &second, &bytes));
    assert_true(bytes_sent_by_forward(&b, first, &p) < weight_bytes / 10);
    assert_true(bytes_sent_by_forward(&b, second, &p) >= weight_bytes);
    b.backend->unload(first);
    assert_ok(b.backend->load(b.device, &p.conv, p.numbers, p.other, &first, &bytes));
    assert_true(bytes_sent_by_forward(&b, first, &p) < weight_bytes / 10);
    b.backend->unload(first);
    b.backend->unload(second);
    discard(&p);
    close_bench(&b);
}

/* Whichever call fails, the result is right or refused, the queue recovers, and nothing leaks. */
static void every_failing_call_is_survived(void **state) {
    (void)state;
    problem p = pose(dk_conv_dense(100, 20), DK_NUMBERS_MODULAR, false, 70);
    int refusals = 0;
    for (int nth = 1, left = 0; left == 0; nth++) {
        bench b;
        stand_in_fail_call(nth);
        dk_status status = open_stand_in(STAND_IN_SMALL, &b);
        if (status == DK_OK)
            status = solve(&b, &p);
        left = stand_in_fail_call(0);
        if (status != DK_OK) {
            refusals++;
            assert_int_equal(status, DK_ERR_SYSTEM);
            assert_non_null(strstr(dk_last_error(), "could not"));
        }
        if (status != DK_OK && b.queue)
            assert_ok(solve(&b, &p));
        assert_true(!b.queue || is_right(&p));
        close_bench(&b);
        assert_int_equal(stand_in_live_objects(), 0);
    }
    assert_true(refusals > 20);
    discard(&p);
}
#endif

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(device_names),
        cmocka_unit_test(cpu),
        cmocka_unit_test(cuda_card),
#ifdef DK_HAS_CUDA
        cmocka_unit_test(cuda_stand_in),
        cmocka_unit_test(cuda_small_stand_in),
        cmocka_unit_test(random_shapes_on_a_small_card),
        cmocka_unit_test(weights_stay_on_the_card_while_it_has_room),
        cmocka_unit_test(every_failing_call_is_survived),
#endif
#ifdef DK_HAS_OPENCL
        cmocka_unit_test(opencl),
        cmocka_unit_test(opencl_small),
        cmocka_unit_test(opencl_with_clblast),
#endif
    };
    return cmocka_run_group_tests(tests, pose_all, discard_all);
}
