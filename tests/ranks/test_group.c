#include <math.h>
#include <openssl/evp.h>
#include <pthread.h>
#include <stdio.h>

#include "base/memory.h"
#include "ranks/post.h"
#include "support/fork.h"

#define PAST_A_SLAB (((size_t)1 << 19) + 5)

static dk_keyring user, stranger;

static void make_key(const char *key, const char *public_key) {
    char fingerprint[DK_FINGERPRINT_BYTES];
    assert_ok(dk_key_generate(scratch(key).text, scratch(public_key).text, fingerprint));
}

static int open_keyrings(void **state) {
    (void)state;
    require(setenv("XDG_CONFIG_HOME", scratch("config").text, 1) == 0);
    make_key("user.key", "user.pub");
    make_key("stranger.key", "stranger.pub");
    assert_ok(dk_keyring_open(scratch("user.key").text, NULL, &user));
    assert_ok(dk_keyring_open(scratch("stranger.key").text, scratch("user.pub").text, &stranger));
    return 0;
}

static int close_keyrings(void **state) {
    (void)state;
    dk_keyring_close(&user);
    dk_keyring_close(&stranger);
    return 0;
}

static void assert_all_succeed(job *given) {
    run_job(given);
    for (size_t rank = 0; rank < given->count; rank++)
        assert_ok(dk_failure_raise(&given->results[rank]));
}

/* ---- Sums ---- */

typedef struct sums {
    size_t count;
    float *floats[MOST_TEST_RANKS];
    double *doubles[MOST_TEST_RANKS];
    size_t carried[MOST_TEST_RANKS], messages[MOST_TEST_RANKS];
    dk_group_traffic traffic[MOST_TEST_RANKS];
} sums;

static dk_status sum_both(void *state, dk_group *group, size_t rank) {
    sums *all = state;
    dk_group_restart_traffic(group);
    all->carried[rank] = all->messages[rank] = 0;
    DK_TRY(dk_group_sum(group, all->floats[rank], all->count, sizeof(float)));
    DK_TRY(dk_group_sum(group, all->doubles[rank], all->count, sizeof(double)));
    all->traffic[rank] = dk_group_measure(group);
    return DK_OK;
}

static dk_status sum_in_a_child(void *state, dk_group *group, size_t rank) {
    (void)state;
    float value = 1;
    const pid_t child = rank == 0 ? fork_child() : -1;
    if (child == 0)
        _exit(dk_group_sum(group, &value, 1, sizeof value));
    if (child > 0 && wait_for_child(child) != DK_ERR_PRIVACY)
        return dk_fail(DK_ERR_SYSTEM, "the child was not refused");
    return dk_group_sum(group, &value, 1, sizeof value);
}

static void a_forked_rank_is_refused(void **state) {
    (void)state;
    assert_all_succeed(&(job){.count = 2, .keyrings = {&user}, .work = sum_in_a_child});
}

static void count_bytes(void *state, letter *sent) {
    sums *all = state;
    all->carried[sent->sender] += sent->bytes;
    all->messages[sent->sender]++;
}

static void check_sums(size_t ranks, size_t count) {
    sums all = {.count = count};
    uint64_t seed = ranks + count;
    double *expected = calloc(count, sizeof *expected);
    require(expected);
    for (size_t rank = 0; rank < ranks; rank++) {
        all.floats[rank] = dk_alloc(count, sizeof(float));
        all.doubles[rank] = dk_alloc(count, sizeof(double));
        require(all.floats[rank] && all.doubles[rank]);
        for (size_t i = 0; i < count; i++) {
            all.doubles[rank][i] = all.floats[rank][i] = seeded_float(&seed) / 3;
            expected[i] += all.doubles[rank][i];
        }
    }
    assert_all_succeed(
        &(job){ranks, {&user}, .work = sum_both, .meddle = count_bytes, .user = &all});
    for (size_t i = 0; i < count; i++)
        require(fabs(all.floats[0][i] - expected[i]) < 1e-6 &&
                fabs(all.doubles[0][i] - expected[i]) < 1e-14);
    const size_t ideal = 2 * count * (sizeof(float) + sizeof(double)) * (ranks - 1) / ranks;
    for (size_t rank = ranks; rank-- > 0;) {
        assert_memory_equal(all.floats[rank], all.floats[0], count * sizeof(float));
        assert_memory_equal(all.doubles[rank], all.doubles[0], count * sizeof(double));
        assert_int_equal(all.traffic[rank].sent, all.carried[rank]);
        require(all.carried[rank] <=
                ideal + all.messages[rank] * (DK_GCM_TAG_BYTES + sizeof(double)));
        free(all.floats[rank]);
        free(all.doubles[rank]);
    }
    free(expected);
}

static void all_ranks_get_the_same_sum_for_twice_its_bytes(void **state) {
    (void)state;
    for (size_t ranks = 1; ranks <= MOST_TEST_RANKS; ranks++) {
        check_sums(ranks, 1 + ranks / 2);
        check_sums(ranks, 1001);
    }
    check_sums(2, PAST_A_SLAB);
    check_sums(3, PAST_A_SLAB / 2);
}

/* ---- A hostile carrier ---- */

/* With two ranks, each sends two hellos, two proofs, and then two messages a sum. */
enum { HANDSHAKE_LETTERS = 4, LETTERS = HANDSHAKE_LETTERS + 4, VALUES = 16 };

typedef enum trick { NONE, FLIP, CUT, LENGTHEN, REPLAY, REFLECT, OTHER_JOB, LOSE } trick;

typedef struct plot {
    trick trick;
    size_t number, byte; /* of rank 0's letter that is the target */
    uint8_t seen[2][LETTERS][128];
    size_t odd_step, odd_job, odd_width; /* of rank 1 */
} plot;

static dk_status sum_twice(void *state, dk_group *group, size_t rank) {
    const plot *plan = state;
    dk_group_bind_step(group, rank * plan->odd_step);
    dk_group_bind_job(group, (uint8_t[DK_JOB_DIGEST_BYTES]){(uint8_t)(rank * plan->odd_job)});
    const size_t width = rank && plan->odd_width ? sizeof(double) : sizeof(float);
    dk_status status = DK_OK;
    /* The second sum goes on regardless: a failure must last. */
    for (int i = 0; i < 2; i++) {
        double zeros[VALUES / 2] = {0};
        status = dk_group_sum(group, zeros, sizeof zeros / width, width);
    }
    return status;
}

static void play_trick(void *state, letter *sent) {
    plot *plan = state;
    if (plan->trick != OTHER_JOB)
        memcpy(plan->seen[sent->sender][sent->number], sent->contents, sent->bytes);
    if (sent->sender != 0 || sent->number != plan->number)
        return;
    if (plan->trick == FLIP)
        sent->contents[plan->byte % sent->bytes] ^= 1;
    sent->bytes += (size_t)(plan->trick == LENGTHEN) - (size_t)(plan->trick == CUT);
    sent->lost = plan->trick == LOSE;
    if (plan->trick == REPLAY)
        memcpy(sent->contents, plan->seen[0][sent->number - 2], sent->bytes);
    if (plan->trick == REFLECT)
        memcpy(sent->contents, plan->seen[1][sent->number - 1], sent->bytes);
    if (plan->trick == OTHER_JOB)
        memcpy(sent->contents, plan->seen[0][sent->number], sent->bytes);
}

static job plotted(plot *plan) {
    return (job){2, {&user}, .work = sum_twice, .meddle = play_trick, .user = plan};
}

/* A changed hello may read as another version or an unknown key, and either rank may notice. */
static void assert_caught(plot *plan) {
    job attacked = plotted(plan);
    run_job(&attacked);
    const dk_status first = attacked.results[0].status, second = attacked.results[1].status;
    if (plan->number >= HANDSHAKE_LETTERS)
        assert_fails(dk_failure_raise(&attacked.results[1]), DK_ERR_INTEGRITY, "from rank 0 was");
    else
        require(first != DK_OK && second != DK_OK &&
                (first != DK_ERR_WORKER || second != DK_ERR_WORKER));
}

static void any_changed_message_stops_the_job(void **state) {
    (void)state;
    for (size_t number = 0; number < LETTERS; number++) {
        for (size_t byte = 0; byte < DK_HELLO_BYTES; byte += number ? 43 : 4)
            assert_caught(&(plot){FLIP, number, .byte = byte});
        assert_caught(&(plot){CUT, .number = number});
        assert_caught(&(plot){LENGTHEN, .number = number});
    }
}

/* All messages hold the same zeros, so only their binding can give a replay away. */
static void any_replayed_message_stops_the_job(void **state) {
    (void)state;
    plot plan = {0};
    job honest = plotted(&plan);
    assert_all_succeed(&honest);
    for (plan.number = 0, plan.trick = OTHER_JOB; plan.number < LETTERS; plan.number++)
        assert_caught(&plan);
    assert_caught(&(plot){REPLAY, .number = LETTERS - 2});
    assert_caught(&(plot){REPLAY, .number = LETTERS - 1});
    assert_caught(&(plot){REFLECT, .number = HANDSHAKE_LETTERS - 1});
    assert_caught(&(plot){REFLECT, .number = LETTERS - 1});
}

static void messages_are_bound_to_the_step_the_job_and_the_sum(void **state) {
    (void)state;
    assert_caught(&(plot){.number = LETTERS, .odd_step = 1});
    assert_caught(&(plot){.number = LETTERS, .odd_job = 1});
    assert_caught(&(plot){.number = LETTERS, .odd_width = 1});
}

static void a_lost_message_ends_in_a_timeout(void **state) {
    (void)state;
    job attacked = plotted(&(plot){LOSE, .number = LETTERS - 1});
    attacked.timeout = 0.2;
    run_job(&attacked);
    assert_int_equal(attacked.results[1].status, DK_ERR_WORKER);
    require(strstr(attacked.results[0].reason, "--rank-timeout") ||
            strstr(attacked.results[1].reason, "--rank-timeout"));
}

static void equal_values_never_look_alike(void **state) {
    (void)state;
    enum { BLOCK = 16, BLOCKS = 3, PER_RANK = (LETTERS - HANDSHAKE_LETTERS) * BLOCKS };
    uint8_t blocks[1 + 4 * PER_RANK][BLOCK] = {{0}};
    size_t count = 1;
    for (int run = 0; run < 2; run++) {
        plot plan = {0};
        job honest = plotted(&plan);
        assert_all_succeed(&honest);
        for (size_t rank = 0; rank < 2; rank++)
            for (size_t number = HANDSHAKE_LETTERS; number < LETTERS; number++, count += BLOCKS)
                memcpy(&blocks[count], plan.seen[rank][number], sizeof *blocks * BLOCKS);
    }
    for (size_t i = 0; i < count; i++)
        for (size_t j = 0; j < i; j++)
            assert_memory_not_equal(blocks[i], blocks[j], BLOCK);
}

static void both_ends_renew_a_worn_key(void **state) {
    (void)state;
    dk_gcm *cipher = NULL;
    assert_ok(dk_gcm_new(NULL, &cipher));
    const dk_flow fresh = {.receiver = 1, .key = {7}, .key_bytes = DK_BYTES_PER_KEY - 1};
    dk_flow out = fresh, in = fresh;
    uint8_t text[] = "a gradient", envelope[sizeof text + DK_GCM_TAG_BYTES], back[sizeof text];
    for (int i = 0; i < 2; i++) {
        assert_memory_equal(out.key, fresh.key, sizeof out.key);
        assert_ok(dk_envelope_seal(cipher, &out, &(dk_occasion){0},
                                   (dk_piece[]){{text, 3}, {text + 3, sizeof text - 3}}, envelope));
        assert_ok(dk_envelope_open(cipher, &in, &(dk_occasion){0}, envelope,
                                   (dk_piece){back, sizeof back}));
        assert_string_equal((char *)back, (char *)text);
    }
    assert_memory_not_equal(out.key, fresh.key, sizeof out.key);
    dk_gcm_free(cipher);
}

/* ---- Keys ---- */

static void only_pinned_keys_join(void **state) {
    (void)state;
    job mixed = {3, {&user, &user, &stranger}, .work = sum_twice, .user = &(plot){0}};
    run_job(&mixed);
    for (size_t rank = 0; rank < mixed.count; rank++)
        assert_int_not_equal(mixed.results[rank].status, DK_OK);
    require(strstr(mixed.results[0].reason, stranger.fingerprint) ||
            strstr(mixed.results[1].reason, stranger.fingerprint));

    dk_keyring welcoming;
    assert_ok(dk_keyring_open(scratch("user.key").text, scratch("stranger.pub").text, &welcoming));
    mixed.keyrings[0] = mixed.keyrings[1] = &welcoming;
    assert_all_succeed(&mixed);
    dk_keyring_close(&welcoming);
}

static void a_workers_key_is_never_a_ranks(void **state) {
    (void)state;
    const scratch_path own = scratch("user.pub"), other = scratch("stranger.pub");
    assert_ok(dk_keyring_exclude(&user, (const char *[]){other.text}, 1));
    assert_fails(dk_keyring_exclude(&user, (const char *[]){other.text, own.text}, 2),
                 DK_ERR_PRIVACY, user.fingerprint);
    assert_fails(dk_keyring_exclude(&stranger, (const char *[]){own.text}, 1), DK_ERR_PRIVACY,
                 user.fingerprint);
}

static pthread_barrier_t starting_line;

static void *open_default(void *keyring) {
    pthread_barrier_wait(&starting_line);
    return dk_keyring_open(NULL, NULL, keyring) == DK_OK ? keyring : NULL;
}

static void ranks_that_race_for_a_first_key_get_the_same(void **state) {
    (void)state;
    dk_keyring keyrings[6];
    pthread_t threads[DK_COUNT(keyrings)];
    pthread_barrier_init(&starting_line, NULL, DK_COUNT(keyrings));
    for (size_t i = 0; i < DK_COUNT(keyrings); i++)
        require(pthread_create(&threads[i], NULL, open_default, &keyrings[i]) == 0);
    for (size_t i = 0; i < DK_COUNT(keyrings); i++) {
        void *opened = NULL;
        require(pthread_join(threads[i], &opened) == 0 && opened);
        assert_string_equal(keyrings[i].fingerprint, keyrings[0].fingerprint);
    }
    const scratch_path published = scratch("config/darknight/rank.pub");
    assert_fails(dk_keyring_exclude(&keyrings[0], (const char *[]){published.text}, 1),
                 DK_ERR_PRIVACY, keyrings[0].fingerprint);
    for (size_t i = 0; i < DK_COUNT(keyrings); i++)
        dk_keyring_close(&keyrings[i]);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_forked_rank_is_refused),
        cmocka_unit_test(all_ranks_get_the_same_sum_for_twice_its_bytes),
        cmocka_unit_test(any_changed_message_stops_the_job),
        cmocka_unit_test(any_replayed_message_stops_the_job),
        cmocka_unit_test(messages_are_bound_to_the_step_the_job_and_the_sum),
        cmocka_unit_test(a_lost_message_ends_in_a_timeout),
        cmocka_unit_test(equal_values_never_look_alike),
        cmocka_unit_test(both_ends_renew_a_worn_key),
        cmocka_unit_test(only_pinned_keys_join),
        cmocka_unit_test(a_workers_key_is_never_a_ranks),
        cmocka_unit_test(ranks_that_race_for_a_first_key_get_the_same),
    };
    return cmocka_run_group_tests(tests, open_keyrings, close_keyrings);
}
