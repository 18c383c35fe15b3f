/* A local worker can change its reply at any time, so a word that is read twice could be checked
 * with one value and used with another. Here replies lie in memory that traps every load. */
#include <signal.h>
#include <sys/mman.h>

#include "base/isa.h"
#include "lattice_rig.h"
#include "scheme/exact/gradient.h"

#define WATCHED_BYTES ((size_t)1 << 18)
#define TRAP_FLAG 0x100

static uint8_t *watched;
static volatile uint8_t loads_at[WATCHED_BYTES];
static struct sigaction earlier[2];

static void step_once(void *context, bool on) {
    (void)mprotect(watched, WATCHED_BYTES, on ? PROT_READ : PROT_NONE);
#ifdef __x86_64__
    greg_t *flags = &((ucontext_t *)context)->uc_mcontext.gregs[REG_EFL];
    *flags = on ? *flags | TRAP_FLAG : *flags & ~TRAP_FLAG;
#else
    (void)context;
#endif
}

static void on_trap(int number, siginfo_t *info, void *context) {
    const size_t offset = (uintptr_t)info->si_addr - (uintptr_t)watched;
    if (number == SIGSEGV && offset >= WATCHED_BYTES)
        abort();
    if (number == SIGSEGV && loads_at[offset] < UINT8_MAX)
        loads_at[offset]++;
    step_once(context, number == SIGSEGV);
}

/* Returns a watched copy. */
static const uint32_t *watch(const uint32_t *words, size_t count) {
#ifndef __x86_64__
    skip_for("x86-64", "a program cannot single-step itself here");
#endif
    watched = mmap(NULL, WATCHED_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(watched != MAP_FAILED && count * sizeof *words <= WATCHED_BYTES);
    memcpy(watched, words, count * sizeof *words);
    for (size_t i = 0; i < WATCHED_BYTES; i++)
        loads_at[i] = 0;
    const struct sigaction action = {.sa_sigaction = on_trap, .sa_flags = SA_SIGINFO};
    require(sigaction(SIGSEGV, &action, &earlier[0]) == 0);
    require(sigaction(SIGTRAP, &action, &earlier[1]) == 0);
    require(mprotect(watched, WATCHED_BYTES, PROT_NONE) == 0);
    return (const uint32_t *)watched;
}

/* Ends the watch, and returns the most loads that started at any one address. */
static int most_loads(void) {
    require(sigaction(SIGSEGV, &earlier[0], NULL) == 0);
    require(sigaction(SIGTRAP, &earlier[1], NULL) == 0);
    require(munmap(watched, WATCHED_BYTES) == 0);
    int most = 0;
    for (size_t i = 0; i < WATCHED_BYTES; i++)
        most = DK_MAX(most, loads_at[i]);
    return most;
}

static void the_watch_sees_a_second_load(void **state) {
    (void)state;
    const volatile uint32_t *word = watch(&(uint32_t){7}, 1);
    const uint32_t first = *word;
    assert_int_equal(first + *word, 14);
    assert_int_equal(most_loads(), 2);
}

static void expect_one_load(dk_policy policy, dk_conv conv) {
    rig *r = rig_loaded(policy, conv, 1);
    rig_blind(r, policy.k);
    rig_answer(r);
    const uint32_t *replies = watch(r->replies, r->shares * r->out);
    for (size_t j = 0; j < r->shares; j++) {
        r->round.shares[j].reply = replies + j * r->out;
        r->round.shares[j].domain = j;
    }
    const bool passed = rig_unblind(r);
    const int loads = most_loads();
    if (loads != 1)
        fail_msg("%d loads under %s, K = %zu, M = %zu, %d channels, %s", loads, policy.scheme->name,
                 policy.k, policy.collusion, conv.out_c, dk_isa_name(dk_isa_current()));
    require(passed || policy.hidden_weights); /* the rig's workers hold no shares of weights */
    rig_free(r);
}

static void a_product_is_read_once(void **state) {
    (void)state;
    dk_policy policies[] = {
        policy_of(&dk_scheme_exact, DK_VERIFY_FREIVALDS, 2, 1),
        policy_of(&dk_scheme_exact, DK_VERIFY_FREIVALDS, 1, 1),
        policy_of(&dk_scheme_exact, DK_VERIFY_FREIVALDS, 4, 1),
        policy_of(&dk_scheme_exact, DK_VERIFY_FREIVALDS, 9, 1),
        policy_of(&dk_scheme_exact, DK_VERIFY_FREIVALDS, 2, 2),
        policy_of(&dk_scheme_exact, DK_VERIFY_REDUNDANCY, 2, 1),
        policy_of(&dk_scheme_slalom, DK_VERIFY_FREIVALDS, 1, 1),
    };
    policies[0].hidden_weights = true;
    /* Portable code takes a partial vector with memcpy, which may load a word twice to copy it
     * once. So it gets only the first two. */
    const int channels[] = {16, 64, 5, 33};
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= DK_ISA_AVX512; isa++) {
        dk_isa_limit(isa);
        for (size_t p = 0; p < DK_COUNT(policies); p++)
            for (size_t c = 0; c < (dk_isa_current() == DK_ISA_PORTABLE ? 2 : DK_COUNT(channels));
                 c++) {
                expect_one_load(policies[p], square_conv(2, 1, 1, 2, channels[c], 1));
                expect_one_load(policies[p], dk_conv_dense(2, channels[c]));
            }
    }
}

static void a_lattice_product_is_read_once(void **state) {
    (void)state;
    const int channels[] = {16, 64, 5, 33};
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= DK_ISA_AVX512; isa++) {
        dk_isa_limit(isa);
        for (size_t c = 0; c < (dk_isa_current() == DK_ISA_PORTABLE ? 2 : DK_COUNT(channels));
             c++) {
            lattice_rig *r = lattice_new(square_conv(2, 1, 1, 2, channels[c], 1), 1);
            lattice_load(r);
            require(lattice_fetch(r));
            lattice_blind(r);
            r->round.shares->reply =
                watch(r->reply, dk_round_items(&r->round) * dk_conv_outputs(&r->layer.sent));
            bool passed = false;
            const dk_status status = lattice_unblind(r, &passed);
            assert_int_equal(most_loads(), 1);
            require(status == DK_OK && passed);
            lattice_free(r);
        }
    }
}

static void a_weight_gradient_is_read_once(void **state) {
    (void)state;
    enum { SIDE = 8, WEIGHTS = SIDE * SIDE, SHARES = 3 };
    static const float values[SIDE] = {1, -2, 3, 4, 0, 6, 7, -8};
    const dk_conv conv = dk_conv_dense(SIDE, SIDE);
    const dk_policy policy = policy_of(&dk_scheme_exact, DK_VERIFY_FREIVALDS, 1, 1);
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= DK_ISA_AVX512; isa++) {
        dk_isa_limit(isa);
        uint32_t x[SHARES][SIDE], delta[SHARES][SIDE], replies[SHARES * WEIGHTS];
        const dk_share_pair pairs[] = {{x[0], delta[0]}, {x[1], delta[1]}, {x[2], delta[2]}};
        dk_gradient *gradient = NULL;
        dk_noise *noise = NULL;
        assert_ok(dk_gradient_new(&gradient));
        assert_ok(dk_noise_new(&noise));
        assert_ok(dk_gradient_blind(gradient, noise, &policy, 1,
                                    &(dk_gradient_operands){&conv, values, values, 1, 0}, pairs));
        for (size_t j = 0; j < SHARES; j++)
            reference_gradient_modular(&conv, x[j], delta[j], 1, replies + j * WEIGHTS);
        const uint32_t *at = watch(replies, DK_COUNT(replies));
        const void *const pointers[] = {at, at + WEIGHTS, at + WEIGHTS + WEIGHTS};
        bool passed = false;
        const dk_status status = dk_gradient_unblind(gradient, pointers, SHARES, &passed);
        assert_int_equal(most_loads(), 1);
        require(status == DK_OK && passed);
        dk_noise_free(noise);
        dk_gradient_free(gradient);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_watch_sees_a_second_load),
        cmocka_unit_test(a_product_is_read_once),
        cmocka_unit_test(a_lattice_product_is_read_once),
        cmocka_unit_test(a_weight_gradient_is_read_once),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
