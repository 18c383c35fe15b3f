/* Which settings run, which are refused, and whether the cure that a refusal offers works. */
#include "rig.h"

static void mixing_needs_a_domain_for_each_share(void **state) {
    (void)state;
    for (size_t setting = 0; setting < 72; setting++) {
        dk_policy policy =
            policy_of(setting % 2 ? &dk_scheme_gaussian : &dk_scheme_exact,
                      (dk_verify)(setting / 2 % 3), 1 + setting / 6 % 4, 1 + setting / 24);
        const size_t needed = policy.k + policy.collusion + (policy.verify == DK_VERIFY_REDUNDANCY);
        assert_ok(dk_policy_admit(&policy, needed));
        require(!dk_policy_leaks(&policy, needed));
        require(dk_policy_largest_k(&policy, needed) == policy.k);
        require(dk_policy_largest_k(&policy, needed - policy.k) == 0);
        for (size_t domains = 1; domains < needed; domains++)
            assert_fails(dk_policy_admit(&policy, domains), DK_ERR_PRIVACY, "recover the inputs");
        policy.accept_leak = true;
        assert_ok(dk_policy_admit(&policy, 1));
        require(dk_policy_leaks(&policy, 1));
    }
}

static void one_domain_is_enough_only_for_slalom(void **state) {
    (void)state;
    dk_policy policy = policy_of(&dk_scheme_slalom, DK_VERIFY_FREIVALDS, 4, 3);
    assert_ok(dk_policy_admit(&policy, 1));
    policy.scheme = &dk_scheme_trusted;
    assert_ok(dk_policy_admit(&policy, 0));
    policy.scheme = &dk_scheme_open;
    assert_fails(dk_policy_admit(&policy, 50), DK_ERR_PRIVACY, "in the clear");
}

static void weak_noise_is_refused_with_a_sigma_that_works(void **state) {
    (void)state;
    for (size_t k = 1; k < 20; k++) {
        dk_policy policy = policy_of(&dk_scheme_gaussian, DK_VERIFY_FREIVALDS, k, 1);
        policy.sigma = 50;
        assert_fails(dk_policy_admit(&policy, k + 1), DK_ERR_PRIVACY, "--sigma ");
        policy.sigma = strtod(strstr(dk_last_error(), "--sigma ") + strlen("--sigma "), NULL);
        assert_ok(dk_policy_admit(&policy, k + 1));
    }
}

static void impossible_settings_are_usage_errors(void **state) {
    (void)state;
    dk_policy policy = policy_of(&dk_scheme_exact, DK_VERIFY_REDUNDANCY, 99, 1);
    assert_fails(dk_policy_admit(&policy, 200), DK_ERR_USAGE, "101 shares");
    policy = policy_of(&dk_scheme_slalom, DK_VERIFY_REDUNDANCY, 1, 1);
    assert_fails(dk_policy_admit(&policy, 9), DK_ERR_USAGE, "--verify freivalds");
    policy = policy_of(&dk_scheme_gaussian, DK_VERIFY_FREIVALDS, 10, 10);
    assert_fails(dk_policy_admit(&policy, 20), DK_ERR_USAGE, "--scheme exact");
}

static void every_leak_in_training_names_the_labels(void **state) {
    (void)state;
    static const dk_scheme *const schemes[] = {&dk_scheme_exact, &dk_scheme_gaussian,
                                               &dk_scheme_open};
    for (size_t setting = 0; setting < 12; setting++) {
        dk_policy policy = policy_of(schemes[setting % 3], DK_VERIFY_FREIVALDS, 4, 1);
        policy.training = true;
        policy.sigma = setting / 3 % 2 ? 1 : 3e4;
        char text[256];
        dk_policy_describe(&policy, setting / 6 ? 1 : 6, text, sizeof text);
        require(strstr(text, "labels") && strstr(text, "inputs"));
        require(strlen(text) < sizeof text - 1);
    }
}

static void public_weights_are_offered_only_where_they_would_run(void **state) {
    (void)state;
    for (size_t domains = 1; domains < 7; domains++) {
        dk_policy policy = policy_of(&dk_scheme_exact, DK_VERIFY_FREIVALDS, 3, 1);
        policy.training = policy.hidden_weights = true;
        assert_fails(dk_policy_admit(&policy, domains), DK_ERR_PRIVACY, "--accept-leak");
        const bool offered = strstr(dk_last_error(), "each batch's gradient");
        policy.hidden_weights = false;
        require(offered == (dk_policy_admit(&policy, domains) == DK_OK));
    }
}

/* At this sigma one share is safe, but few matrices keep every three of them so. */
static void a_round_never_leaks_more_than_its_policy_says(void **state) {
    (void)state;
    for (int accept = 0; accept < 2; accept++) {
        dk_policy policy = policy_of(&dk_scheme_gaussian, DK_VERIFY_NONE, 4, 3);
        rig *r = rig_loaded(policy, dk_conv_dense(1, 1), 0);
        rig_blind(r, 4);
        r->layer.policy.sigma = 401;
        r->layer.policy.accept_leak = accept;
        const dk_status status = dk_blind(r->blinder, &r->round);
        require(status == DK_OK || status == DK_ERR_PRIVACY);
        require(status != DK_OK || r->round.leakage <= DK_MOST_LEAKAGE ||
                dk_policy_leaks(&r->layer.policy, 7));
        rig_free(r);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(mixing_needs_a_domain_for_each_share),
        cmocka_unit_test(one_domain_is_enough_only_for_slalom),
        cmocka_unit_test(weak_noise_is_refused_with_a_sigma_that_works),
        cmocka_unit_test(impossible_settings_are_usage_errors),
        cmocka_unit_test(every_leak_in_training_names_the_labels),
        cmocka_unit_test(public_weights_are_offered_only_where_they_would_run),
        cmocka_unit_test(a_round_never_leaks_more_than_its_policy_says),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
