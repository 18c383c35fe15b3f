/* The whole audit, against `lattice` as it ships and as broken in three ways. Only this program can
 * break it: the linker's --wrap puts the functions below between the library's own files. */
#include "audit/scene.h"
#include "audit/verdict.h"
#include "base/shape.h"
#include "scheme/lattice/sampler.h"
#include "support/unit.h"

#define SAMPLES 4

static enum flaw { SOUND, NO_ERRORS, ONE_SECRET, NO_SECRET } flaw;
static _Thread_local bool draws_errors;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
__typeof__(dk_blind) __real_dk_blind, __wrap_dk_blind;
__typeof__(dk_draw_ternary) __real_dk_draw_ternary, __wrap_dk_draw_ternary;
__typeof__(dk_noise_bytes) __real_dk_noise_bytes, __wrap_dk_noise_bytes;

dk_status __wrap_dk_blind(dk_blinder *blinder, dk_round *round) {
    draws_errors = true;
    const dk_status status = __real_dk_blind(blinder, round);
    draws_errors = false;
    return status;
}

dk_status __wrap_dk_draw_ternary(dk_noise *noise, int32_t *values, size_t count) {
    draws_errors = false;
    const dk_status status = __real_dk_draw_ternary(noise, values, count);
    draws_errors = true;
    uint64_t seed = 1;
    for (size_t i = 0; (flaw == ONE_SECRET || flaw == NO_SECRET) && i < count; i++)
        values[i] = flaw == ONE_SECRET ? seeded_int(&seed, -1, 1) : 0;
    return status;
}

/* Random bits that are all zero give errors of zero. */
dk_status __wrap_dk_noise_bytes(dk_noise *noise, void *bytes, size_t count) {
    const dk_status status = __real_dk_noise_bytes(noise, bytes, count);
    if (flaw == NO_ERRORS && draws_errors)
        memset(bytes, 0, count);
    return status;
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

static void ignore(dk_session *session) {
    (void)session;
}

typedef struct outcome {
    dk_verdict verdict;
    dk_solve_score solve;
    size_t matched; /* inputs */
} outcome;

static dk_grade grade_of(const outcome *found, const char *topic) {
    size_t i = 0;
    while (strcmp(found->verdict.findings[i].topic, topic) != 0)
        require(++i < found->verdict.finding_count);
    return found->verdict.findings[i].grade;
}

static outcome audit_with(enum flaw chosen, bool isolate) {
    static const char *const names[SAMPLES] = {"a", "b", "c", "d"};
    dk_options *options = NULL;
    dk_model *model = NULL;
    assert_ok(dk_model_open(DK_SOURCE_DIR "/demo/fashion.onnx", &model));
    assert_ok(dk_options_new(&options));
    assert_ok(dk_options_set(options, "worker-program", DK_BIN_DIR "/darknight-worker"));
    assert_ok(dk_options_set(options, "scheme", "lattice"));
    assert_ok(dk_options_set(options, "offload", "all"));
    assert_ok(dk_options_set(options, "cache", scratch("cache").text));
    options->policy.isolate = isolate;
    const dk_shape sample = dk_model_sample_shape(model);
    uint64_t seed = 1;
    scene s = scene_new(&seed, dk_layout_of(&sample), SAMPLES, BLOCKS);
    const dk_audit_request request = {model, "model", options, sample, s.secrets,
                                      names, SAMPLES, SAMPLES, ignore};
    dk_audit *audit = NULL;
    flaw = chosen;
    assert_ok(dk_audit_run(&request, &audit));
    outcome found = {.solve = audit->solve};
    dk_verdict_reach(audit, &found.verdict);
    for (size_t i = 0; i < SAMPLES; i++)
        found.matched += audit->exposure.recoveries[i].correlation >
                         dk_attack_threshold(&audit->exposure.attack);
    require(found.verdict.leaks == (chosen != SOUND));
    dk_audit_free(audit);
    scene_release(&s);
    dk_options_free(options);
    dk_model_close(model);
    return found;
}

static void the_sound_scheme_withstands_every_attack(void **state) {
    (void)state;
    const outcome found = audit_with(SOUND, false);
    const char *const topics[] = {"Attack", "Solve", "Noise", "Lies"};
    for (size_t i = 0; i < sizeof topics / sizeof *topics; i++)
        require(grade_of(&found, topics[i]) == DK_GRADE_GOOD);
}

/* Isolated samples get a shorter ring, so this covers sums of several products too. */
static void without_errors_only_the_solve_succeeds(void **state) {
    (void)state;
    const outcome found[] = {audit_with(NO_ERRORS, false), audit_with(NO_ERRORS, true)};
    require(found[0].solve.unknowns != found[1].solve.unknowns);
    for (size_t i = 0; i < 2; i++) {
        require(found[i].solve.right == DK_SOLVE_GUESSES && found[i].matched == 0);
        require(grade_of(&found[i], "Solve") == DK_GRADE_BAD);
        require(grade_of(&found[i], "Noise") == DK_GRADE_GOOD);
    }
}

/* The shares then carry the same noise, as on the paper's one GPU. Only pooling can give the first
 * input back, since no share came before it. */
static void one_secret_for_all_gives_every_input_back(void **state) {
    (void)state;
    const outcome found = audit_with(ONE_SECRET, true);
    require(found.matched == SAMPLES && grade_of(&found, "Attack") == DK_GRADE_BAD);
}

static void shares_without_pads_correlate_and_are_not_uniform(void **state) {
    (void)state;
    const outcome found = audit_with(NO_SECRET, false);
    require(found.matched == SAMPLES && grade_of(&found, "Noise") == DK_GRADE_BAD);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_sound_scheme_withstands_every_attack),
        cmocka_unit_test(without_errors_only_the_solve_succeeds),
        cmocka_unit_test(one_secret_for_all_gives_every_input_back),
        cmocka_unit_test(shares_without_pads_correlate_and_are_not_uniform),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
