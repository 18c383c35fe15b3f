/* One list of cases for every scheme in dk_schemes. It knows a scheme only by its descriptor, so a
 * new one is tested with no change here. */
#include <math.h>

#include "base/memory.h"
#include "ops/product.h"
#include "scheme/blind.h"
#include "scheme/rounding.h"
#include "support/conv_cases.h"
#include "support/fork.h"

#define MOST_INPUTS 5
#define TABLE_ITEMS 64

/* A layer, its workers and its rounds, for any scheme that offloads. */
typedef struct bench {
    dk_policy policy;
    dk_conv conv;
    size_t in, out, most_inputs;
    float *weights, *inputs, *balance;
    double *results;

    void *shared, *worker_weights;
    dk_blinder *blinder;
    dk_blind_layer layer;
    dk_product *product;
    dk_workspace *workspace;
    size_t share_in, share_out; /* room for one share, and for its reply */
    uint32_t *requests, *replies;
    dk_clear clear[MOST_INPUTS];
    dk_round round;
} bench;

static void *zeroed(size_t count, size_t size) {
    void *memory = calloc(count, size);
    require(memory);
    return memory;
}

static float *seeded_floats(size_t count, uint64_t *seed) {
    float *values = zeroed(count, sizeof *values);
    for (size_t i = 0; i < count; i++)
        values[i] = seeded_float(seed);
    return values;
}

static dk_policy plain_policy(const dk_scheme *scheme, size_t k) {
    return (dk_policy){.scheme = scheme, .k = k, .collusion = 1, .sigma = 3e4, .accept_leak = true};
}

static dk_status ask(void *user, size_t items, bool *answered) {
    bench *b = user;
    *answered = true;
    return dk_product_run(b->product, b->workspace, b->requests, items, b->replies);
}

static void load(bench *b) {
    const dk_scheme *scheme = b->policy.scheme;
    static scratch_path folder;
    folder = scratch("");
    if (scheme->open)
        assert_ok(
            scheme->open(&(dk_scheme_setup){.scratch = folder.text, .cache = "none"}, &b->shared));
    b->worker_weights = zeroed(dk_conv_weight_bytes(&b->conv, scheme->numbers), 1);
    assert_ok(dk_blinder_new(&b->blinder));
    assert_ok(dk_blind_layer_init(&b->layer, &b->policy, &b->conv, b->balance, b->weights,
                                  dk_blinder_noise(b->blinder), b->shared, b->worker_weights));
    assert_ok(dk_product_new(&b->layer.sent, scheme->numbers, b->worker_weights, &b->product));
    assert_ok(dk_workspace_new(1, &b->workspace));
    b->most_inputs = dk_round_takes(&b->layer, b->policy.k, b->policy.k);
    const size_t items = DK_MAX(dk_policy_layout(&b->policy, &b->conv, b->policy.k).items,
                                b->layer.lacks_table ? TABLE_ITEMS : 1);
    const size_t shares = dk_policy_domains(&b->policy, b->policy.k);
    b->share_in = items * dk_conv_inputs(&b->layer.sent);
    b->share_out = items * dk_conv_outputs(&b->layer.sent);
    b->requests = zeroed(shares * b->share_in, sizeof *b->requests);
    b->replies = zeroed(shares * b->share_out, sizeof *b->replies);
    bool right = !b->layer.lacks_table;
    if (!right)
        assert_ok(scheme->fetch_table(
            &b->layer, &(dk_table_source){b->requests, b->replies, items, ask, b}, &right));
    require(right);
}

/* Weights and inputs are seeded; with `balanced`, so is a factor for each input channel. */
static bench *bench_unloaded(dk_policy policy, dk_conv conv, bool balanced) {
    bench *b = zeroed(1, sizeof *b);
    uint64_t seed = 1;
    *b = (bench){
        .policy = policy, .conv = conv, .in = dk_conv_inputs(&conv), .out = dk_conv_outputs(&conv)};
    b->weights = seeded_floats(dk_conv_weights(&conv), &seed);
    b->inputs = seeded_floats(policy.k * b->in, &seed);
    b->results = zeroed(policy.k * b->out, sizeof *b->results);
    const size_t channels = (size_t)conv.in_c;
    if (balanced) {
        b->balance = zeroed(channels + DK_BALANCE_OVERLAP, sizeof *b->balance);
        for (size_t c = 0; c < channels + DK_BALANCE_OVERLAP; c++)
            b->balance[c] =
                c < channels ? exp2f((float)seeded_int(&seed, -1, 1)) : b->balance[c % channels];
    }
    return b;
}

static bench *bench_new(dk_policy policy, dk_conv conv, bool balanced) {
    bench *b = bench_unloaded(policy, conv, balanced);
    load(b);
    return b;
}

static void bench_free(bench *b) {
    dk_round_release(&b->round);
    dk_blind_layer_release(&b->layer);
    if (b->shared)
        b->policy.scheme->close(b->shared);
    dk_blinder_free(b->blinder);
    dk_product_free(b->product);
    dk_workspace_free(b->workspace);
    void *arrays[] = {b->weights,        b->inputs,   b->balance, b->results,
                      b->worker_weights, b->requests, b->replies, b};
    for (size_t i = 0; i < DK_COUNT(arrays); i++)
        free(arrays[i]);
}

static dk_status blind(bench *b, size_t inputs) {
    const size_t channels = (size_t)b->conv.in_c;
    dk_round_end(&b->round);
    for (size_t i = 0; i < inputs; i++) {
        b->clear[i] = (dk_clear){.values = b->inputs + i * b->in, .index = i};
        dk_blind_kernels_pick()->measure(b->clear[i].values, b->in / channels, channels, b->balance,
                                         &b->clear[i].extent);
    }
    b->round.layer = &b->layer;
    b->round.clear = b->clear;
    b->round.inputs = inputs;
    for (size_t j = 0; j < dk_round_shares(&b->round); j++)
        b->round.shares[j] = (dk_share){.request = b->requests + j * b->share_in,
                                        .reply = b->replies + j * b->share_out};
    return dk_blind(b->blinder, &b->round);
}

static void send(bench *b, size_t inputs) {
    assert_ok(blind(b, inputs));
    for (size_t j = 0; j < dk_round_shares(&b->round); j++)
        assert_ok(dk_product_run(b->product, b->workspace, b->requests + j * b->share_in,
                                 dk_round_items(&b->round), b->replies + j * b->share_out));
}

static bool in_floats(const bench *b) {
    return b->policy.scheme->numbers == DK_NUMBERS_FLOAT;
}

static void take_row(void *user, const dk_result_row *row) {
    const bench *b = user;
    const size_t length = b->out / (size_t)b->conv.window.out_h;
    double *to = b->results + row->of->index * b->out + (size_t)row->y * length;
    for (size_t i = 0; i < length; i++) {
        const double value = in_floats(b) ? (double)((const float *)row->values)[i]
                                          : (double)((const int32_t *)row->values)[i];
        to[i] = value * row->unscale * b->layer.unscale[i % (size_t)b->conv.out_c];
    }
}

static bool unblind(bench *b) {
    bool passed = false;
    memset(b->results, 0, b->policy.k * b->out * sizeof *b->results);
    assert_ok(dk_unblind(b->blinder, &b->round, take_row, b, &passed));
    return passed;
}

/* Over the norm of a weight row times the input's largest element. Rounding errors grow with the
 * root of a sum's length. */
static double allowed_error(const bench *b) {
    const dk_scheme *scheme = b->policy.scheme;
    const double unit = dk_policy_is_noisy(&b->policy) ? 1e-2
                        : in_floats(b)                 ? 3e-7
                                                       : 1e-4 * (1 + scheme->input_noise);
    return unit * sqrt((double)dk_conv_terms(&b->conv) + 2) * (b->balance ? 4 : 1);
}

static void expect_product(const bench *b, size_t input) {
    const size_t terms = dk_conv_terms(&b->conv), channels = (size_t)b->conv.out_c;
    DK_AUTO_FREE double *right = dk_alloc(b->out, sizeof *right);
    require(right);
    reference_conv_float(&b->conv, b->weights, b->inputs + input * b->in, right);
    for (size_t o = 0; o < channels; o++) {
        double energy = 0;
        for (size_t term = 0; term < terms; term++)
            energy += pow(b->weights[o * terms + term], 2);
        const double allowed = allowed_error(b) * sqrt(energy) * b->clear[input].extent.largest;
        for (size_t i = o; i < b->out; i += channels)
            if (!(fabs(b->results[input * b->out + i] - right[i]) <= allowed))
                fail_msg("%s, input %zu of K = %zu, M = %zu: %g for %g", b->policy.scheme->name,
                         input, b->policy.k, b->policy.collusion, b->results[input * b->out + i],
                         right[i]);
    }
}

static void expect_every_batch_size(dk_policy policy, dk_conv conv, bool balanced) {
    bench *b = bench_new(policy, conv, balanced);
    for (size_t inputs = b->most_inputs; inputs > 0; inputs--) {
        send(b, inputs);
        require(unblind(b));
        for (size_t i = 0; i < inputs; i++)
            expect_product(b, i);
    }
    bench_free(b);
}

static bench *small_bench(const dk_scheme *scheme) {
    return bench_new(plain_policy(scheme, 2), square_conv(4, 3, 1, 5, 4, 1), false);
}

/* ---- Cases for each scheme that offloads ---- */

static void every_geometry_with_and_without_a_balance(void **state) {
    for (size_t i = 0; i < 2 * conv_case_count; i++) {
        const dk_conv conv = conv_cases[i / 2].conv;
        expect_every_batch_size(plain_policy(*state, dk_conv_multiplies(&conv) > 2e5 ? 1 : 2), conv,
                                i % 2);
    }
}

static void every_setting_and_short_batch(void **state) {
    dk_policy policy = plain_policy(*state, 1);
    for (policy.verify = 0; dk_verify_names[policy.verify]; policy.verify++)
        for (policy.k = 1; policy.k <= MOST_INPUTS; policy.k++)
            for (size_t m = 1; m <= (policy.scheme->mixes ? 3 : 1); m++) {
                policy.collusion = m;
                policy.isolate = policy.k % 2;
                if (dk_policy_admit(&policy, DK_MAX_SHARES) == DK_OK)
                    expect_every_batch_size(policy, square_conv(4, 3, 1, 3, 5, 1), false);
                else
                    require(policy.verify == DK_VERIFY_REDUNDANCY && !policy.scheme->mixes);
            }
}

static void a_change_of_any_element_of_a_reply_is_caught(void **state) {
    bench *b = small_bench(*state);
    send(b, b->most_inputs);
    const size_t length = dk_round_items(&b->round) * dk_conv_outputs(&b->layer.sent);
    for (size_t i = 0; i < dk_round_shares(&b->round) * length; i++) {
        uint32_t *element = b->replies + i / length * b->share_out + i % length;
        const uint32_t right = *element;
        if (in_floats(b))
            *(float *)element += 1e3F;
        else
            *element = (right + 1) % DK_MODULUS;
        require(!unblind(b));
        *element = right;
    }
    require(unblind(b));
    bench_free(b);
}

/* Whether two elements differ by no more than two inputs could. */
static bool are_near(const bench *b, const uint32_t *one, const uint32_t *other) {
    if (in_floats(b))
        return fabsf(*(const float *)one - *(const float *)other) <= 4;
    const uint64_t difference = ((uint64_t)*one + DK_MODULUS - *other) % DK_MODULUS;
    return DK_MIN(difference, DK_MODULUS - difference) < 1 << 19;
}

/* A retry is the same inputs, blinded again. */
static void every_blinding_has_fresh_noise(void **state) {
    bench *b = small_bench(*state);
    enum { BLINDINGS = 4 };
    const size_t room = dk_policy_domains(&b->policy, b->policy.k) * b->share_in;
    uint32_t *earlier = zeroed(BLINDINGS * room, sizeof *earlier);
    for (size_t n = 0; n < BLINDINGS; n++) {
        assert_ok(blind(b, b->most_inputs));
        memcpy(earlier + n * room, b->requests, room * sizeof *earlier);
        const size_t length = dk_round_items(&b->round) * dk_conv_inputs(&b->layer.sent);
        for (size_t pair = 0; pair < n * dk_round_shares(&b->round); pair++) {
            const size_t share = pair / n * b->share_in;
            size_t near = 0;
            for (size_t at = share; at < share + length; at++)
                near += are_near(b, b->requests + at, earlier + pair % n * room + at);
            require(b->policy.scheme->masking == DK_MASKING_NONE ? near == length
                                                                 : near < length / 8);
        }
    }
    free(earlier);
    bench_free(b);
}

static void a_forked_process_repeats_no_noise(void **state) {
    bench *b = small_bench(*state);
    send(b, 1);
    if (b->policy.scheme->masking != DK_MASKING_NONE)
        assert_refused_after_fork(blind(b, 1));
    send(b, 1);
    require(unblind(b));
    bench_free(b);
}

static void an_item_that_is_not_finite_spoils_only_itself(void **state) {
    const float spoilers[] = {NAN, -NAN, INFINITY, -INFINITY};
    bench *b = small_bench(*state);
    const size_t spoilt = b->most_inputs - 1;
    for (size_t i = 0; i < DK_COUNT(spoilers); i++) {
        b->inputs[spoilt * b->in + 7 * i] = spoilers[i];
        send(b, b->most_inputs);
        require(unblind(b));
        for (size_t j = 0; j < dk_round_shares(&b->round) * b->share_in; j++)
            require(in_floats(b) ? isfinite(((const float *)b->requests)[j])
                                 : b->requests[j] < DK_MODULUS);
        for (size_t j = 0; j < b->out; j++)
            require(isnan(b->results[spoilt * b->out + j]));
        if (spoilt)
            expect_product(b, 0);
        b->inputs[spoilt * b->in + 7 * i] = 0;
    }
    bench_free(b);
}

static void zero_weights_and_zero_inputs_give_zero(void **state) {
    bench *b = bench_unloaded(plain_policy(*state, 1), dk_conv_dense(9, 3), false);
    memset(b->weights, 0, 9 * sizeof *b->weights);
    load(b);
    send(b, 1);
    require(unblind(b) && b->results[0] == 0 && b->results[1] != 0);
    memset(b->inputs, 0, b->in * sizeof *b->inputs);
    send(b, 1);
    require(unblind(b));
    for (size_t i = 0; i < b->out; i++)
        require(fabs(b->results[i]) < 1e-35);
    bench_free(b);
}

static void a_round_of_the_wrong_size_is_refused(void **state) {
    bench *b = small_bench(*state);
    const size_t sizes[] = {0, dk_round_takes(&b->layer, b->policy.k, SIZE_MAX) + 1};
    for (size_t i = 0; i < DK_COUNT(sizes); i++) {
        b->round = (dk_round){.layer = &b->layer, .inputs = sizes[i]};
        assert_fails(dk_blind(b->blinder, &b->round), DK_ERR_USAGE, "virtual batch");
    }
    bench_free(b);
}

/* ---- Cases for every scheme ---- */

static void without_is_private_it_is_never_private(void **state) {
    dk_scheme silent = *(const dk_scheme *)*state;
    silent.is_private = NULL;
    dk_policy policy = plain_policy(&silent, 1);
    policy.accept_leak = false;
    for (size_t domains = 0; domains <= DK_MAX_SHARES; domains++) {
        require(dk_policy_leaks(&policy, domains));
        assert_fails(dk_policy_admit(&policy, domains), DK_ERR_PRIVACY, "--accept-leak");
    }
}

static void it_is_private_only_if_it_masks_what_it_sends(void **state) {
    const dk_policy policy = plain_policy(*state, 2);
    require(dk_policy_leaks(&policy, DK_MAX_SHARES) ==
            (dk_scheme_offloads(policy.scheme) && policy.scheme->masking == DK_MASKING_NONE));
    require(!policy.scheme->mixes || dk_policy_leaks(&policy, 2));
}

static void its_name_and_id_are_its_own(void **state) {
    const dk_scheme *scheme = *state, *found = NULL;
    assert_ok(dk_scheme_find(scheme->name, &found));
    require(found == scheme);
    for (const dk_scheme *const *other = dk_schemes; *other; other++)
        require(*other == scheme || (*other)->id != scheme->id);
}

static void its_functions_come_in_whole_sets(void **state) {
    const dk_scheme *s = *state;
    require(s->shares && s->describe && !s->open == !s->close && !s->stock == !s->stocking_seconds);
    require(!s->blind || (s->unblind && s->prepare && s->cost));
    require(!s->layout == !s->source_pixel && (s->layout || !s->pad_equations));
}

int main(void) {
    const struct CMUnitTest for_all[] = {
        cmocka_unit_test(without_is_private_it_is_never_private),
        cmocka_unit_test(it_is_private_only_if_it_masks_what_it_sends),
        cmocka_unit_test(its_name_and_id_are_its_own),
        cmocka_unit_test(its_functions_come_in_whole_sets),
    };
    const struct CMUnitTest offloading[] = {
        cmocka_unit_test(every_geometry_with_and_without_a_balance),
        cmocka_unit_test(every_setting_and_short_batch),
        cmocka_unit_test(a_change_of_any_element_of_a_reply_is_caught),
        cmocka_unit_test(every_blinding_has_fresh_noise),
        cmocka_unit_test(a_forked_process_repeats_no_noise),
        cmocka_unit_test(an_item_that_is_not_finite_spoils_only_itself),
        cmocka_unit_test(zero_weights_and_zero_inputs_give_zero),
        cmocka_unit_test(a_round_of_the_wrong_size_is_refused),
    };
    int failed = 0;
    for (const dk_scheme *const *scheme = dk_schemes; *scheme; scheme++) {
        struct CMUnitTest tests[DK_COUNT(for_all) + DK_COUNT(offloading)];
        const size_t count = dk_scheme_offloads(*scheme) ? DK_COUNT(tests) : DK_COUNT(for_all);
        for (size_t i = 0; i < count; i++) {
            tests[i] = i < DK_COUNT(for_all) ? for_all[i] : offloading[i - DK_COUNT(for_all)];
            tests[i].initial_state = (void *)*scheme;
        }
        print_message("--scheme %s\n", (*scheme)->name);
        failed += _cmocka_run_group_tests((*scheme)->name, tests, count, NULL, NULL);
    }
    return failed != 0;
}
