/* One list of cases on every back end, against plain references. Where there is an NVIDIA card,
 * this tests CUDA on it; a sanitized build then needs ASAN_OPTIONS=protect_shadow_gap=0. */
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/mman.h>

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
    void *link[DK_LINK_SIDES]; /* if mapped, forward products go through these */
} bench;

#define LINK_BYTES ((size_t)8 << 20)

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

static void map_link(bench *b) {
    for (int side = 0; side < DK_LINK_SIDES; side++) {
        b->link[side] =
            mmap(NULL, LINK_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
        require(b->link[side] != MAP_FAILED);
    }
}

/* As a worker does it: the request is read-only, and a refusal to pin is no failure. */
static dk_status forward(const bench *b, dk_device_layer *layer, const problem *p) {
    void *request = b->link[DK_LINK_REQUEST], *reply = b->link[DK_LINK_REPLY];
    if (!request)
        return b->backend->forward(b->queue, layer, p->input, p->items, p->results);
    const size_t sent = p->items * dk_conv_inputs(&p->conv) * 4, answered = p->count * 4;
    require(DK_MAX(sent, answered) <= LINK_BYTES);
    require(mprotect(request, LINK_BYTES, PROT_READ | PROT_WRITE) == 0);
    memcpy(request, p->input, sent);
    require(mprotect(request, LINK_BYTES, PROT_READ) == 0);
    memset(reply, 0xff, answered);
    (void)b->backend->pin(b->queue, DK_LINK_REQUEST, request, sent);
    (void)b->backend->pin(b->queue, DK_LINK_REPLY, reply, answered);
    const dk_status status = b->backend->forward(b->queue, layer, request, p->items, reply);
    memcpy(p->results, reply, answered);
    return status;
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
    status = forward(b, layer, p);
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
    for (int side = 0; side < DK_LINK_SIDES && b->link[side]; side++)
        munmap(b->link[side], LINK_BYTES);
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
        *c = (connection){{.backend = b->backend, .device = b->device},
                          .problem = pose(conv, numbers, false, 2)};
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

static void check_problem(const bench *b, problem p) {
    const dk_status status = solve(b, &p);
    if (status != DK_OK || !is_right(&p))
        fail_msg("%zu items, %d to %d channels: %s", p.items, p.conv.in_c, p.conv.out_c,
                 status ? dk_last_error() : "wrong");
    discard(&p);
}

/* Around the most rows that count as few, an octet, a block of columns and the most slices. Then
 * matrices that a small card cuts into tiles, and the longest sum that 63 bits hold. */
static void check_matrices(const bench *b) {
    static const int sizes[][3] = {{1, 1, 1},     {2, 7, 15},    {3, 8, 16},    {7, 9, 17},
                                   {8, 17, 255},  {9, 15, 33},   {1, 16, 256},  {2, 23, 257},
                                   {1, 1016, 2},  {2, 1024, 3},  {8, 1025, 2},  {17, 501, 19},
                                   {40, 30, 250}, {20, 2001, 9}, {150, 9, 1000}};
    for (size_t i = 0; i < DK_COUNT(sizes); i++)
        check_problem(b, pose(dk_conv_dense(sizes[i][1], sizes[i][2]), DK_NUMBERS_MODULAR, false,
                              (size_t)sizes[i][0]));
    for (int i = 0; i < 2; i++) {
        problem p = pose(dk_conv_dense(1 << 17, 1), DK_NUMBERS_MODULAR, false, 1);
        for (size_t term = 0; term < dk_conv_terms(&p.conv); term++) {
            ((uint32_t *)p.input)[term] = DK_MODULUS / 2 + (uint32_t)i;
            ((int16_t *)p.other)[term] = INT16_MIN;
        }
        solve_plainly(&p);
        check_problem(b, p);
    }
}

/* Little to multiply, and enough to copy for three steps. */
static problem pose_long_copies(void) {
    const dk_conv conv = {{40, 40, 10, 10, 1, 1, 4, 4, 1, 1, 0, 0}, 32, 3, 1};
    return pose(conv, DK_NUMBERS_MODULAR, false, 16);
}

static void check_everything(const dk_backend *backend, dk_device *device) {
    bench b = {.backend = backend, .device = device};
    print_message("%s\n", backend->describe(device));
    assert_ok(dk_device_self_test(backend, device));
    assert_ok(backend->new_queue(device, &b.queue));
    const bench staged = b;
    if (backend->pin)
        map_link(&b);
    check_matrices(&b);
    check_problem(&b, pose_long_copies());
    for (size_t i = 0; i < problem_count; i++) {
        const dk_status status = solve(i % 2 ? &staged : &b, &problems[i]);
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
    map_link(&b);
    uint64_t seed = 5;
    for (size_t round = 0; round < 150; round++) {
        stand_in_run_at_once(round < 75);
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

static void a_matrix_is_held_once_for_few_rows_and_many(void **state) {
    (void)state;
    bench b;
    assert_ok(open_stand_in(STAND_IN_LARGE, &b));
    problem p = pose(dk_conv_dense(64, 200), DK_NUMBERS_MODULAR, false, 20);
    dk_device_layer *layer = NULL;
    size_t bytes = 0;
    assert_ok(b.backend->load(b.device, &p.conv, p.numbers, p.other, &layer, &bytes));
    assert_int_equal(bytes, dk_conv_weights(&p.conv) * sizeof(int16_t));
    for (; p.items > 0; p.items /= 4, p.count = p.items * 200)
        assert_int_equal(bytes_sent_by_forward(&b, layer, &p), p.items * 64 * sizeof(uint32_t));
    b.backend->unload(layer);
    discard(&p);
    close_bench(&b);
}

static void copies_overlap_and_come_straight_from_the_link(void **state) {
    (void)state;
    problem p = pose_long_copies();
    for (int refuse = 1; refuse >= 0; refuse--) {
        bench b;
        dk_device_layer *layer = NULL;
        size_t bytes = 0;
        assert_ok(open_stand_in(STAND_IN_LARGE, &b));
        assert_ok(b.backend->load(b.device, &p.conv, p.numbers, p.other, &layer, &bytes));
        map_link(&b);
        stand_in_refuse_pins(refuse);
        for (int round = 0; round < 2; round++) {
            const size_t direct = stand_in_direct_bytes(), sent = stand_in_uploaded_bytes();
            const int overlapped = stand_in_overlapped_uploads();
            assert_ok(forward(&b, layer, &p));
            assert_true(is_right(&p));
            assert_int_equal(stand_in_overlapped_uploads() - overlapped, 2);
            assert_int_equal(stand_in_direct_bytes() - direct,
                             refuse ? 0 : stand_in_uploaded_bytes() - sent + p.count * 4);
        }
        assert_int_equal(stand_in_refuse_pins(false), DK_LINK_SIDES);
        b.backend->unload(layer);
        close_bench(&b);
        assert_int_equal(stand_in_live_objects(), 0);
    }
    discard(&p);
}

/* Whichever call fails, the result is right or refused, the queue recovers, and nothing leaks. */
static void survive_every_failing_call(dk_numbers numbers, size_t rows, int least_refusals) {
    problem p = pose(dk_conv_dense(100, 20), numbers, false, rows);
    int refusals = 0;
    for (int nth = 1, left = 0; left == 0; nth++) {
        bench b;
        stand_in_fail_call(nth);
        dk_status status = open_stand_in(STAND_IN_SMALL, &b);
        map_link(&b);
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
    assert_true(refusals > least_refusals);
    discard(&p);
}

static void every_failing_call_is_survived(void **state) {
    (void)state;
    survive_every_failing_call(DK_NUMBERS_MODULAR, 2, 10);
    survive_every_failing_call(DK_NUMBERS_MODULAR, 40, 20);
    survive_every_failing_call(DK_NUMBERS_SHARED, 40, 20);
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
        cmocka_unit_test(a_matrix_is_held_once_for_few_rows_and_many),
        cmocka_unit_test(copies_overlap_and_come_straight_from_the_link),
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
